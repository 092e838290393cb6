apiVersion: ray.io/v1
kind: RayJob
metadata:
  generateName: tsmnet-train-
spec:
  clusterSelector:
    ray.io/cluster: tsmnet
  submissionMode: HTTPMode  # the operator submits it, with the cluster's token
  # Without the device, CPU nodes left over from another job would get the whole run.
  entrypoint: >-
    python -m jobs.train paper --workers 4 --set runtime.device=gpu --out s3://tsmnet/runs/paper
    --data musicnet=s3://tsmnet/shards/musicnet --data fma=s3://tsmnet/shards/fma
