# The worker: docker build -t rfsstream .
# With the demo's data and the table readers too: docker build --target demo -t rfsstream-demo .

FROM python:3.11.14-slim-bookworm AS base
# Kernels are compiled for a generic CPU, so that the cache is valid on whichever host runs them.
ENV PATH=/opt/rfsstream/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/rfsstream \
    NUMBA_CPU_NAME=generic \
    PYTHONUNBUFFERED=1

FROM base AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/rfsstream \
    && pip install --no-cache-dir . \
    && rfsstream compile

FROM build AS build-demo
# This is the checkout, not a package that could be pinned.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir '.[demo]'

FROM base AS runtime
RUN useradd --uid 10001 --user-group --create-home rfsstream \
    && install --directory --owner=10001 --group=10001 /data
# Numba reads only from a cache that it could also write to.
COPY --from=build --chown=10001:10001 /var/cache/rfsstream /var/cache/rfsstream
ENV RFSSTREAM_DATA_DIR=/data \
    RFSSTREAM_HTTP=0.0.0.0:6066
USER 10001:10001
WORKDIR /home/rfsstream
ENTRYPOINT ["rfsstream"]

FROM runtime AS demo
COPY --from=build-demo /opt/rfsstream /opt/rfsstream
CMD ["demo", "--help"]

FROM runtime AS worker
COPY --from=build /opt/rfsstream /opt/rfsstream
EXPOSE 6066
CMD ["worker"]
