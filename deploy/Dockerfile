# From the repository's root: docker build -f deploy/Dockerfile -t wadc .

FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY src src
# For IEC 104: --build-arg EXTRAS=[iec104]
ARG EXTRAS=
RUN python -m venv /opt/wadc && /opt/wadc/bin/pip install --no-cache-dir -c constraints.txt ".$EXTRAS"

FROM python:3.11-slim-bookworm
RUN groupadd --gid 10001 wadc \
    && useradd --uid 10001 --gid wadc --no-create-home --home-dir /nonexistent --shell /usr/sbin/nologin wadc \
    && install -d -o wadc -g wadc /var/lib/wadc /var/cache/wadc
COPY --from=build /opt/wadc /opt/wadc
ENV PATH=/opt/wadc/bin:$PATH NUMBA_CACHE_DIR=/var/cache/wadc MPLCONFIGDIR=/var/cache/wadc/matplotlib
USER 10001:10001
WORKDIR /var/lib/wadc
VOLUME ["/var/lib/wadc", "/var/cache/wadc"]
EXPOSE 9118
HEALTHCHECK --interval=10s --timeout=5s --start-period=180s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9118); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["wadc"]
CMD ["run", "/etc/wadc/site.toml"]
