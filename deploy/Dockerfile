# From the top of the repository:  docker build -f deploy/Dockerfile -t streamprog .
# The kernels are compiled for this processor. x86-64-v3 is quicker, and needs AVX2.
ARG CPU=generic

FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY models models
COPY consumers consumers
COPY streamprog streamprog
# The optional parts. Others are gcs and kerberos:  --build-arg EXTRAS=confluent,gcs,kerberos
ARG EXTRAS=confluent,avro,protobuf,s3,msk
# gssapi comes as source only.
RUN case "$EXTRAS" in *kerberos*) \
        apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev libkrb5-dev;; \
    esac
RUN python -m venv /opt/streamprog \
    && /opt/streamprog/bin/pip install --no-cache-dir -c constraints.txt ".[$EXTRAS]"
ARG CPU
RUN STREAMPROG_KERNELS=/opt/streamprog/kernels NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES= \
    /opt/streamprog/bin/streamprog compile

FROM python:3.11-slim-bookworm
COPY --from=build /opt/streamprog /opt/streamprog
RUN useradd --uid 10001 --no-create-home streamprog && install -d -o streamprog /data
ARG CPU
# numba needs a place to write, though it finds every kernel already compiled.
# A container is reached from outside itself, so its server cannot stay on loopback.
ENV PATH=/opt/streamprog/bin:$PATH \
    STREAMPROG_KERNELS=/opt/streamprog/kernels \
    NUMBA_CPU_NAME=$CPU \
    NUMBA_CPU_FEATURES="" \
    NUMBA_CACHE_DIR=/tmp/numba \
    PYTHONUNBUFFERED=1 \
    STREAMPROG_HTTP__SECONDS_BEFORE_EXIT=45 \
    STREAMPROG_HTTP__HOST=0.0.0.0
USER 10001
WORKDIR /data
EXPOSE 9108 9208 9308
ENTRYPOINT ["streamprog"]
CMD ["--help"]
