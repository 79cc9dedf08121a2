"""The import routes: a CSV body in, the matching part of a request out."""

from fastapi import APIRouter

router = APIRouter(prefix="/v1/imports", tags=["imports"])
