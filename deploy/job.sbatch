#!/usr/bin/env bash
#SBATCH --job-name=dbs
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=12:00:00
#SBATCH --requeue
#
# sbatch deploy/job.sbatch JOB.toml, from the environment in which dbs is installed.
# This allocation holds the client and the scheduler; [cluster.slurm] asks for the workers.
# A requeued job skips finished scenes and resumes from its checkpoints.
set -euo pipefail
# The workers' jobs would inherit this one's memory request.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU
exec dbs run "$@"
