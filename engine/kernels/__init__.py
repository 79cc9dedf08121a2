"""exp, log, the normal CDF and its inverse, written without branches or calls so that loops over them vectorise."""
