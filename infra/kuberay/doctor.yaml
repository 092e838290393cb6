apiVersion: ray.io/v1
kind: RayJob
metadata:
  generateName: tsmnet-doctor-
spec:
  clusterSelector:
    ray.io/cluster: tsmnet
  submissionMode: HTTPMode  # the operator submits it, with the cluster's token
  entrypoint: >-
    python -m jobs.doctor --recipe paper --workers 4 --device gpu --out s3://tsmnet/runs
    --start-timeout 1800
