"""The dashboard: static files that use only the public routes."""

from fastapi import FastAPI


def mount(app: FastAPI) -> None:
    """Serve the dashboard at `/`."""
