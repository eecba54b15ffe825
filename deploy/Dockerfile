# From the project's root: docker build -f deploy/Dockerfile -t dbs .
FROM python:3.12-slim

# rasterio's wheels expect libexpat, which the slim image leaves out.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md /src/
COPY dbs /src/dbs
RUN pip install --no-cache-dir "/src[all]" && rm -rf /src

RUN useradd --create-home --uid 1000 dbs
USER 1000
WORKDIR /home/dbs
# Writable whichever user the container is started as.
ENV NUMBA_CACHE_DIR=/tmp/numba
CMD ["dbs", "--help"]
