FROM python:3.11-slim-bookworm AS build
RUN pip install --no-cache-dir uv==0.13.15
ENV UV_PROJECT_ENVIRONMENT=/opt/tailgauge UV_COMPILE_BYTECODE=1 UV_PYTHON_DOWNLOADS=never
WORKDIR /src
# The dependencies first, so that a change to the code does not install them again.
COPY pyproject.toml uv.lock ./
RUN uv sync --frozen --no-dev --no-install-project
COPY README.md LICENSE ./
COPY engine engine
COPY worker worker
COPY app app
COPY examples examples
RUN uv sync --frozen --no-dev --no-editable

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 tailgauge && install -d -o tailgauge /data /cache
COPY --from=build /opt/tailgauge /opt/tailgauge
# Kernels are compiled for the CPU that runs them, so at the first start, into /cache.
ENV PATH=/opt/tailgauge/bin:$PATH NUMBA_CACHE_DIR=/cache TAILGAUGE_DATA_DIR=/data TAILGAUGE_HOST=0.0.0.0 TAILGAUGE_PORT=8000
USER 10001
WORKDIR /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["python", "-c", "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.environ['TAILGAUGE_PORT'])); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["tailgauge"]
CMD ["serve"]
