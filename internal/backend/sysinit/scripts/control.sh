daemon_user={{.User}}
daemon_pidfile=/var/run/{{.Name}}.pid
daemon_launch={{quote .RunInSession}}
daemon_ready={{quote .Status}}
daemon_signal={{.Signal}}
daemon_start_seconds={{.StartSeconds}}
daemon_stop_seconds={{.StopSeconds}}

daemon_as_user() {
	(cd / && su -s /bin/sh -c "$1" "$daemon_user" </dev/null)
}

# daemon_birth PID prints the start time, which tells a process from a later one
# with its pid. It fails for a process that is gone or a zombie.
daemon_birth() {
	{ read -r daemon_stat <"/proc/$1/stat"; } 2>/dev/null || return 1
	set -- ${daemon_stat##*) }
	[ "$1" != Z ] && echo "${20}"
}

daemon_alive() {
	{ read -r daemon_pid daemon_born <"$daemon_pidfile"; } 2>/dev/null &&
		[ -n "$daemon_born" ] && [ "$(daemon_birth "$daemon_pid")" = "$daemon_born" ]
}

# daemon_wait SECONDS COMMAND repeats COMMAND until it succeeds.
daemon_wait() {
	daemon_deadline=$(($(cut -d. -f1 /proc/uptime) + $1))
	until "$2"; do
		[ "$(cut -d. -f1 /proc/uptime)" -lt "$daemon_deadline" ] || return 1
		sleep 0.05 2>/dev/null || sleep 1
	done
}

daemon_gone() { ! daemon_alive; }

daemon_settled() { daemon_gone || daemon_as_user "$daemon_ready" >/dev/null 2>&1; }

daemon_start() {
	if daemon_gone; then
		daemon_pid=$(daemon_as_user "{ $daemon_launch; } & echo \$!") || return 1
		(umask 022 && echo "$daemon_pid $(daemon_birth "$daemon_pid")" >"$daemon_pidfile") || return 1
	fi
	daemon_wait "$daemon_start_seconds" daemon_settled && daemon_alive && return
	daemon_stop
	echo "it did not become ready" >&2
	return 1
}

daemon_stop() {
	daemon_gone || kill "-$daemon_signal" "$daemon_pid"
	if ! daemon_wait "$daemon_stop_seconds" daemon_gone; then
		kill -9 "$daemon_pid"
		daemon_wait 5 daemon_gone || return 1
	fi
	rm -f "$daemon_pidfile"
}
