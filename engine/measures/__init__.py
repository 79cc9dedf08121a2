"""From weighted scenarios to risk numbers and their intervals.

A pilot fixes a grid of losses (`grid`). Each batch is tallied on it (`tally`), the merged tallies are an estimate of
the whole tail with its error (`curve`), and every measure is read from that (`readings`, `contributions`). `TailPlan`
puts these together for market and credit methods.
"""
