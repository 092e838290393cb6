apiVersion: ray.io/v1
kind: RayJob
metadata:
  generateName: tsmnet-prepare-
spec:
  clusterSelector:
    ray.io/cluster: tsmnet
  submissionMode: HTTPMode  # the operator submits it, with the cluster's token
  # 256 is the CPU group's size. Without a limit the autoscaler would add GPU nodes for their CPUs.
  entrypoint: >-
    python -m jobs.prepare fma s3://tsmnet/raw/fma_large.zip s3://tsmnet/shards/fma --workers 256
