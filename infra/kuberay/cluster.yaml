# An autoscaling cluster. Needs KubeRay 1.6 or later, and a Secret; see docs/cluster.md.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: tsmnet
spec:
  rayVersion: "2.61.0"
  authOptions:
    mode: token  # the operator keeps the token in a Secret named after the cluster
  enableInTreeAutoscaling: true
  autoscalerOptions:
    version: v2
    idleTimeoutSeconds: 120
  headGroupSpec:
    serviceType: ClusterIP
    rayStartParams:
      num-cpus: "0"  # the head runs only the jobs' drivers
    template:
      spec:
        securityContext: &unprivileged
          runAsNonRoot: true
          runAsUser: 1000
        containers:
          - name: ray
            image: tsmnet:cpu
            envFrom: &settings
              - secretRef: {name: tsmnet-env}
            resources:
              requests: {cpu: "2", memory: 8Gi}
              limits: {cpu: "2", memory: 8Gi}
  workerGroupSpecs:
    - groupName: cpu
      replicas: 0
      minReplicas: 0
      maxReplicas: 32
      rayStartParams: {}
      template:
        spec:
          securityContext: *unprivileged
          containers:
            - name: ray
              image: tsmnet:cpu
              envFrom: *settings
              resources:
                requests: {cpu: "8", memory: 16Gi, ephemeral-storage: 20Gi}
                limits: {cpu: "8", memory: 16Gi}
    - groupName: gpu
      replicas: 0
      minReplicas: 0
      # One pod with four GPUs: between pods, a step's 168 MB of gradients would cross the network.
      maxReplicas: 1
      labels:
        tsmnet/gpu: "true"  # so that CPU work never asks the autoscaler for this pod
      rayStartParams: {}
      template:
        spec:
          securityContext: *unprivileged
          tolerations:
            - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
          containers:
            - name: ray
              image: tsmnet:cuda
              envFrom: *settings
              resources:
                requests: {cpu: "16", memory: 64Gi}
                limits: {cpu: "16", memory: 64Gi, nvidia.com/gpu: "4"}
