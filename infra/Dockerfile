# Targets `cpu` and `cuda`. Build from the repository's root; see docs/cluster.md.
FROM python:3.11-slim AS base
# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*
RUN useradd --create-home --uid 1000 tsmnet
# `ray job stop` would leave a run only 3 s for its last checkpoint.
ENV PIP_NO_CACHE_DIR=1 PIP_CONSTRAINT=/opt/constraints.txt RAY_JOB_STOP_WAIT_TIME_S=120 \
    RAY_USAGE_STATS_ENABLED=0 MLFLOW_DISABLE_TELEMETRY=true
# numba's cache holds only for the processor that it compiled for, so that is not the builder's.
# This one is any x86 with AVX2. With AVX-512, `x86-64-v4` is faster; for others, give `generic`.
ARG PROCESSOR=x86-64-v3
ENV NUMBA_CPU_NAME=$PROCESSOR NUMBA_CPU_FEATURES="" NUMBA_CACHE_DIR=/home/tsmnet/.cache/numba
COPY constraints.txt /opt/constraints.txt

FROM base AS cpu
# Only torch comes from PyTorch's index, which lacks some versions that we pin.
ARG TORCH_CPU_INDEX
RUN pip install --no-deps --index-url "${TORCH_CPU_INDEX:?see docs/cluster.md}" torch
COPY . /opt/tsmnet
RUN pip install /opt/tsmnet psycopg2-binary
USER 1000
WORKDIR /home/tsmnet
RUN python -m tsmnet.dsp.kernels.ahead "$(mktemp -d)"
CMD ["tsmnet", "--help"]

# The default torch wheel carries CUDA; the host needs only NVIDIA's driver and container toolkit.
FROM base AS cuda
# torch.compile builds its kernels at run time.
RUN apt-get update && apt-get install -y --no-install-recommends g++ && rm -rf /var/lib/apt/lists/*
# That wheel is for CUDA 13. A P100 or V100, or a driver before 580, needs the index for CUDA 12.6.
ARG TORCH_CUDA_INDEX
RUN pip install --no-deps ${TORCH_CUDA_INDEX:+--index-url "$TORCH_CUDA_INDEX"} torch
# What torch needs, CUDA's libraries included, in a layer that a change of our code leaves alone.
RUN pip install torch
COPY . /opt/tsmnet
RUN pip install /opt/tsmnet
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
WORKDIR /home/tsmnet
RUN python -m tsmnet.dsp.kernels.ahead "$(mktemp -d)"
CMD ["tsmnet", "--help"]
