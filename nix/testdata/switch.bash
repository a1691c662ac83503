# Stands in for home-manager's own steps of a switch from $old, if set, to $new.
# With KEEP_STOPPED set it starts no unit, as with startServices = false.
set -euo pipefail
shopt -s nullglob

run() { if [[ -v DRY_RUN ]]; then echo "$@"; else "$@"; fi; }
warnEcho() { echo "warning: $*"; }
errorEcho() { echo "error: $*"; }
filesOf() { (cd "$1/files" && find . ! -type d); }

checkLinkTargets() {
	local file
	for file in $(filesOf "$new"); do
		[[ -L $HOME/$file || ! -e $HOME/$file ]] || { errorEcho "$file is in the way" && exit 1; }
	done
}

linkGeneration() {
	local file
	for file in ${old:+$(filesOf "$old")}; do
		[[ -e $new/files/$file ]] || run rm "$HOME/$file"
	done
	for file in $(filesOf "$new"); do
		run mkdir -p "$HOME/${file%/*}"
		run ln -sfn "$new/files/${file#./}" "$HOME/$file"
	done
}

# It is as eager as sd-switch: a unit whose text has changed is stopped.
reloadSystemd() {
	local units=files/.config/systemd/user file now again=()
	local systemctl=(env XDG_RUNTIME_DIR="/run/user/$UID" systemctl --user)
	for file in ${old:+"$old/$units"/*.{service,socket,timer}}; do
		now=$new/$units/${file##*/}
		if ! cmp -s "$file" "$now" && ! grep -qsx X-SwitchMethod=keep-old "$now" && "${systemctl[@]}" -q is-active "${file##*/}"; then
			run "${systemctl[@]}" stop "${file##*/}"
			[[ ! -e $now ]] || again+=("$now")
		fi
	done
	run "${systemctl[@]}" daemon-reload
	[[ ! -v KEEP_STOPPED ]] || return 0
	for file in "${again[@]}" "$new/$units"/{sockets,timers,default}.target.wants/*; do
		run "${systemctl[@]}" start "${file##*/}" || echo "failed to start ${file##*/}"
	done
}

# It loads an agent that has changed or is not loaded, and ends the switch if one
# cannot be loaded.
setupLaunchAgents() {
	local agents=$HOME/Library/LaunchAgents launchctl=$HOME/.nix-profile/bin/launchctl file name status=0
	for file in "$agents"/*.plist; do
		name=${file##*/}
		cmp -s "$file" "$new/agents/$name" && "$launchctl" print "gui/$UID/${name%.plist}" &>/dev/null && continue
		run "$launchctl" bootout "gui/$UID/${name%.plist}" || true
		run rm -f "$file"
	done
	for file in "$new"/agents/*.plist; do
		name=${file##*/}
		[[ ! -e $agents/$name ]] || continue
		run install -D -m 444 "$file" "$agents/$name"
		run "$launchctl" bootstrap "gui/$UID" "$agents/$name" || status=1
	done
	((status == 0)) || exit 1
}
