# From the repository's root: docker build -f deploy/Dockerfile -t pump-planner .
FROM python:3.11-slim AS build
COPY pyproject.toml README.md /src/
COPY planner /src/planner
# EPANET has no wheel for Arm, where the image serves only sites without a model.
RUN python -m venv /opt/pump-planner \
    && /opt/pump-planner/bin/pip install --no-cache-dir "/src$([ "$(uname -m)" != x86_64 ] || echo '[epanet]')"

FROM python:3.11-slim
RUN useradd --uid 10001 --user-group --no-create-home planner \
    && install -d -o planner -g planner /var/lib/pump-planner /var/cache/pump-planner
COPY --from=build /opt/pump-planner /opt/pump-planner
# The kernels are compiled at the first start, for the processor that they run on.
# Docker restarts a container that exits, but not an unhealthy one. With WATCHDOG_USEC the service
# exits once it has made no progress for that long.
ENV PATH=/opt/pump-planner/bin:$PATH \
    STATE_DIRECTORY=/var/lib/pump-planner \
    NUMBA_CACHE_DIR=/var/cache/pump-planner \
    WATCHDOG_USEC=120000000
USER 10001:10001
VOLUME ["/var/lib/pump-planner", "/var/cache/pump-planner"]
EXPOSE 9815
HEALTHCHECK --interval=30s --start-period=3m \
    CMD ["python", "-c", "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:9815/healthz', timeout=10)"]
ENTRYPOINT ["pump-planner"]
CMD ["run", "/etc/pump-planner/site.yaml"]
