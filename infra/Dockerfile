# Targets `cpu` and `cuda`. Build from the repository's root; see docs/cluster.md.
FROM python:3.11-slim AS base
# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*
RUN useradd --create-home --uid 1000 tsmnet
ENV PIP_NO_CACHE_DIR=1 PIP_CONSTRAINT=/opt/constraints.txt \
    RAY_USAGE_STATS_ENABLED=0 MLFLOW_DISABLE_TELEMETRY=true
COPY constraints.txt /opt/constraints.txt

FROM base AS cpu
ARG TORCH_CPU_INDEX
RUN pip install --no-deps --index-url "${TORCH_CPU_INDEX:?see docs/cluster.md}" torch
COPY . /opt/tsmnet
RUN pip install /opt/tsmnet psycopg2-binary
USER 1000
WORKDIR /home/tsmnet
CMD ["tsmnet", "--help"]

# The default torch wheel carries CUDA; the host needs only NVIDIA's driver and container toolkit.
FROM base AS cuda
# torch.compile builds its kernels at run time.
RUN apt-get update && apt-get install -y --no-install-recommends g++ && rm -rf /var/lib/apt/lists/*
# That wheel is for CUDA 13. A P100 or V100, or a driver before 580, needs the index for CUDA 12.6.
ARG TORCH_CUDA_INDEX
RUN pip install ${TORCH_CUDA_INDEX:+--index-url "$TORCH_CUDA_INDEX"} torch
COPY . /opt/tsmnet
RUN pip install /opt/tsmnet
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
WORKDIR /home/tsmnet
CMD ["tsmnet", "--help"]
