# From the repository's root: docker build -f deploy/Dockerfile -t tickspill .
FROM python:3.11-slim-bookworm AS build
ENV UV_PROJECT_ENVIRONMENT=/opt/tickspill UV_PYTHON_DOWNLOADS=never UV_COMPILE_BYTECODE=1
RUN pip install --no-cache-dir uv==0.13.15
WORKDIR /source
# Dependencies first, so that a change to the code does not install them again.
COPY pyproject.toml uv.lock ./
RUN uv sync --frozen --no-default-groups --no-install-project --no-cache
COPY . .
RUN uv sync --frozen --no-default-groups --no-editable --no-cache

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /data tickspill \
    && install -d -o tickspill -g tickspill /data
COPY --from=build /opt/tickspill /opt/tickspill
# The compiled kernels are kept in the volume, so a new container starts without compiling them.
ENV PATH=/opt/tickspill/bin:$PATH TICKSPILL_DATA_DIR=/data NUMBA_CACHE_DIR=/data/.numba
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 9464
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s \
    CMD ["python", "-c", "import http.client as h, sys; c = h.HTTPConnection('127.0.0.1', 9464); c.request('GET', '/healthz'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["tickspill"]
# A published port reaches only a listener on the container's own interface.
CMD ["serve", "--listen", "0.0.0.0:9464"]
