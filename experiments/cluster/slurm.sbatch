#!/bin/bash
# Runs a study on a Ray cluster inside a Slurm job, and goes on with it in the next job if the
# time runs out. From your project's folder, with calib's environment active:
#
#     sbatch slurm.sbatch runs/big experiment=my_study parallel=128
#
# The first argument is the output folder, and the rest describe the study. Submitting the same
# line again resumes it. This has run only against stand-ins for Slurm's and Ray's commands.
#
#SBATCH --job-name=calib
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu

out=${1:-runs/big}
study=("${@:2}")
[ ${#study[@]} -gt 0 ] || study=(experiment=my_study)
# A study whose single runs outlast the time limit would otherwise come back for ever.
most_requeues=20
# Set HEAD_ADDRESS if the other nodes cannot reach this one by Slurm's name for it.
head=${HEAD_ADDRESS:-${SLURMD_NODENAME:?Submit this script with sbatch.}}:6379

export RAY_AUTH_MODE=token
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=off
# Without this file, Ray's head asks cloud metadata addresses who hosts it.
bootstrap=~/ray_bootstrap_config.yaml
[ -e "$bootstrap" ] || echo 'provider: {type: local}' >"$bootstrap"

# USR1 warns of the time limit. TERM comes from scancel, or from a preemption, after which Slurm
# requeues the job itself. Either way calib gets TERM, at which it saves and exits with 130.
driver='' signal=''
stop() {
  [ "$signal" = TERM ] || signal=$1
  [ -z "$driver" ] || kill -TERM "$driver" 2>/dev/null || true
}
trap 'stop USR1' USR1
trap 'stop TERM' TERM

# Slurm ends Ray's processes with the job.
ray start --head --port=6379 --include-dashboard=false --disable-usage-stats
others=$((${SLURM_JOB_NUM_NODES:-1} - 1))
if [ "$others" -gt 0 ]; then
  srun --nodes="$others" --ntasks="$others" --exclude="$SLURMD_NODENAME" \
    ray start --address="$head" --block &
fi

if [ -e "$out/study.json" ]; then
  words=(resume "$out")
else
  words=("${study[@]}" "out=$out")
fi
status=130
if [ -z "$signal" ]; then
  # Bash runs a trap only between commands or during `wait`, so calib runs in the background.
  python -m calib "${words[@]}" backend=ray backend.address=auto &
  driver=$!
  [ -z "$signal" ] || stop "$signal"
  # A signal ends `wait` early, while calib is still saving.
  while kill -0 "$driver" 2>/dev/null; do wait "$driver" || true; done
  wait "$driver" && status=0 || status=$?
fi

# The status is 143 if calib was stopped while it was still loading.
if [ "$signal" = USR1 ] && { [ "$status" = 130 ] || [ "$status" = 143 ]; }; then
  if [ "${SLURM_RESTART_COUNT:-0}" -lt "$most_requeues" ]; then
    # --requeue only allows this. Slurm does not requeue a job for its time limit.
    scontrol requeue "$SLURM_JOB_ID"
    exit 0
  fi
  echo "Not finished after $most_requeues requeues. Submit the job again to go on." >&2
fi
exit "$status"
