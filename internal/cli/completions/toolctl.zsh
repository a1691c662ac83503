#compdef toolctl

_toolctl() {
	local -a lines
	lines=(${(f)"$(command toolctl complete -- "${(@Q)words[2,CURRENT]}" 2>/dev/null)"})
	compset -P '--*='
	if [[ $lines[1] == :files ]]; then
		_files
	else
		lines=("${(@)lines/$'\t'/:}")
		_describe toolctl lines
	fi
}

if [[ $funcstack[1] == _toolctl ]]; then
	_toolctl "$@"
else
	compdef _toolctl toolctl
fi
