#!/bin/bash
# Submit every participant in job arrays, and the group level to follow when all have succeeded.
#
#   submit-slurm.sh FMRIPREP_DIR OUTPUT_DIR [options for the participant level]
#
# BAYESPARC_IMAGE       a .sif file to run; without it, bayesparc must be on the PATH
# BAYESPARC_BIND        further folders for the container, such as the raw dataset
# BAYESPARC_GROUP_ARGS  options for the group level, split on spaces
# BAYESPARC_SBATCH_ARGS options for both sbatch calls (default below), split on spaces
set -euo pipefail

if [ $# -lt 2 ] || [ ! -d "$1" ]; then
    sed -n '2,9s/^# \{0,1\}//p' "$0" >&2
    exit 2
fi
input=$(realpath "$1")
mkdir -p "$2/logs"
output=$(realpath "$2")
shift 2
read -ra group_arguments <<<"${BAYESPARC_GROUP_ARGS:-}"
read -ra resources <<<"${BAYESPARC_SBATCH_ARGS:---cpus-per-task=4 --mem=8G --time=2:00:00}"

participants=()
for folder in "$input"/sub-*/; do
    [ -d "$folder" ] && participants+=("$(basename "$folder")")
done
if [ ${#participants[@]} -eq 0 ]; then
    echo "$input has no sub-* folders: give fMRIPrep's output folder." >&2
    exit 18
fi

app=(bayesparc)
if [ -n "${BAYESPARC_IMAGE:-}" ]; then
    binds="$input:$input:ro,$output${BAYESPARC_BIND:+,$BAYESPARC_BIND}"
    engine=$(command -v apptainer || echo singularity)
    app=("${engine##*/}" run --bind "$binds" "$(realpath "$BAYESPARC_IMAGE")")
fi

# An array's highest index must be under MaxArraySize; 0 means that the cluster allows no arrays.
limit=$(scontrol show config 2>/dev/null | sed -n 's/^MaxArraySize *= *\([0-9]*\).*/\1/p' || true)
limit=${limit:-1001}
step=$((limit > 0 ? limit : 1))

# Every word is quoted with %q, so that paths and contrasts reach the job as they were typed.
jobs=()
for ((first = 0; first < ${#participants[@]}; first += step)); do
    some=("${participants[@]:first:step}")
    array=()
    [ "$limit" -gt 0 ] && array=(--array="0-$((${#some[@]} - 1))")
    job=$(sbatch --parsable "${resources[@]}" --job-name=bayesparc ${array[@]+"${array[@]}"} \
        --output="${output//%/%%}/logs/slurm-%A_%a.log" <<EOF
#!/bin/bash
participants=($(printf '%q ' "${some[@]}"))
exec $(printf '%q ' "${app[@]}" "$input" "$output" participant "$@") \\
    --participant-label "\${participants[\${SLURM_ARRAY_TASK_ID:-0}]}"
EOF
    )
    jobs+=("${job%%;*}")
done
group=$(sbatch --parsable "${resources[@]}" --job-name=bayesparc-group \
    --dependency="afterok$(printf ':%s' "${jobs[@]}")" \
    --kill-on-invalid-dep=yes --output="${output//%/%%}/logs/slurm-%j.log" <<EOF
#!/bin/bash
exec $(printf '%q ' "${app[@]}" "$input" "$output" group ${group_arguments[@]+"${group_arguments[@]}"})
EOF
)
echo "Submitted ${#participants[@]} participants as job ${jobs[*]}, and the group as job ${group%%;*}."
