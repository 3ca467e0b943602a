#!/bin/bash
# Submit every participant as a job array, and the group level to follow when all have succeeded.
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
    app=(singularity run --bind "$binds" "$(realpath "$BAYESPARC_IMAGE")")
fi

# Every word is quoted with %q, so that paths and contrasts reach the job as they were typed.
array=$(sbatch --parsable "${resources[@]}" --job-name=bayesparc --array="0-$((${#participants[@]} - 1))" \
    --output="${output//%/%%}/logs/slurm-%A_%a.log" <<EOF
#!/bin/bash
participants=($(printf '%q ' "${participants[@]}"))
exec $(printf '%q ' "${app[@]}" "$input" "$output" participant "$@") \\
    --participant-label "\${participants[\$SLURM_ARRAY_TASK_ID]}"
EOF
)
group=$(sbatch --parsable "${resources[@]}" --job-name=bayesparc-group --dependency="afterok:${array%%;*}" \
    --kill-on-invalid-dep=yes --output="${output//%/%%}/logs/slurm-%j.log" <<EOF
#!/bin/bash
exec $(printf '%q ' "${app[@]}" "$input" "$output" group ${group_arguments[@]+"${group_arguments[@]}"})
EOF
)
echo "Submitted ${#participants[@]} participants as job ${array%%;*}, and the group as job ${group%%;*}."
