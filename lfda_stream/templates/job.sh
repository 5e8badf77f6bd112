#!/bin/bash
{% for directive in directives %}
{{ directive }}
{% endfor %}
# {{ purpose }}

{% for line in setup %}
{{ line }}
{% endfor %}
{% for name, value in environment.items() %}
export {{ name }}={{ value | quote }}
{% endfor %}
{% if shards %}
shards=({{ shards }})
{% endif %}
exec {{ command }}
