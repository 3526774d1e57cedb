# Runs a study as a KubeRay RayJob, which resumes it if the cluster is lost:
#
#     kubectl apply -f rayjob.yaml
#
# Set the image, the study in `entrypoint`, and the sizes. The image needs calib, ray[default], wget
# for KubeRay's probes, your model's packages, and your project in /project. This has never been
# applied to a Kubernetes cluster.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: calib
spec:
  # KubeRay pastes this unquoted into a shell command, so it must be plain words: the script, the
  # output folder, and the study.
  entrypoint: bash /recipe/run.sh /data/runs/big experiment=my_study tracking.uri=sqlite:////data/mlruns/mlflow.db
  # By default a failed job is never tried again. Each retry gets a new cluster, and resumes.
  backoffLimit: 5
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    # The version of Ray in the image.
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        # The head runs the search, and leaves the simulations to the workers.
        num-cpus: "0"
      template:
        spec:
          containers:
            - name: ray-head
              image: my-study:1
              env:
                - {name: HOME, value: /home/ray}
                - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
                - {name: RAY_USAGE_STATS_REPORT_URL, value: "off"}
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
                - {name: recipe, mountPath: /recipe}
                - name: recipe
                  mountPath: /home/ray/ray_bootstrap_config.yaml
                  subPath: ray_bootstrap_config.yaml
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: calib-data}
            - name: recipe
              configMap: {name: calib-recipe}
    workerGroupSpecs:
      - groupName: simulations
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: ray-worker
                image: my-study:1
                env:
                  - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
                  - {name: RAY_USAGE_STATS_REPORT_URL, value: "off"}
                resources:
                  requests: {cpu: "8", memory: 16Gi}
                  limits: {cpu: "8", memory: 16Gi}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: calib-recipe
data:
  # Ray gives a job the cluster's address, in RAY_ADDRESS.
  run.sh: |
    set -eu
    out=$1
    shift
    cd "${PROJECT:-/project}"
    if [ -e "$out/study.json" ]; then
      exec python -m calib resume "$out" backend=ray
    fi
    exec python -m calib "$@" "out=$out" backend=ray
  # Without this file in its home, Ray's head asks cloud metadata addresses who hosts it.
  ray_bootstrap_config.yaml: |
    provider: {type: local}
---
# The output folder and the MLflow store outlive the cluster here.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: calib-data
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 20Gi}
