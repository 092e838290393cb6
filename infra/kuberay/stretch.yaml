apiVersion: ray.io/v1
kind: RayJob
metadata:
  generateName: tsmnet-stretch-
spec:
  clusterSelector:
    ray.io/cluster: tsmnet
  submissionMode: HTTPMode  # the operator submits it, with the cluster's token
  # 256 is the CPU group's size. Without a limit the autoscaler would add GPU nodes for their CPUs.
  entrypoint: >-
    python -m jobs.stretch s3://tsmnet/music s3://tsmnet/slow --speed 0.8 --workers 256
