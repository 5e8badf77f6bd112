#!/bin/bash
# lfda-stream: submits the jobs, each to wait for those that it needs. Their logs go where they are submitted from.
cd {{ logs | quote }} || exit

submit() {
    local reply
    reply=$({{ program }} "$@") || { echo "$reply" >&2; return 1; }
    reply=${reply##*[[:space:]]}  # a site's notice may come before the job's id
    echo "Submitted ${reply%%;*}: $(basename "${!#}")" >&2
    echo "${reply%%;*}"
}

{% for job in jobs %}
{{ job.variable }}=$(submit {{ job.wait }}../{{ job.name }}.sh) || exit
{% endfor %}
