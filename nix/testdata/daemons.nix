# Daemons that between them take every branch of the units and the plists.
{
  bare.command = "sleep 60";

  hosted = {
    command = [ "serve" "--port" "{port}" ];
    description = "Café, 100%h sure \\";
    dir = "~/site";
    env.MODE = "dev";
    env_file = [ "~/secrets.env" ];
    pass_env = [ "SSH_AUTH_SOCK" ];
    port = "20000-20999";
    sockets.http = 8080;
    activation = "proxy";
    ready.http = "/";
    health = { port = true; every = "2s"; timeout = "500ms"; failures = 5; };
    watchdog = "1m";
    restart = "always";
    idle = "1h30m";
    on_stale = "when-idle";
    watch = [ "~/site/**/*.py" ];
    key.value = "v1";
    needs = [ "bare" "native" "bare" "prepare" ];
    start_timeout = "1.5s";
    stop_timeout = "2m05s";
    stop_signal = "INT";
    reload_signal = "USR1";
    limits = { memory = "1.5GB"; cpu = "12.5%"; open_files = 4096; };
    log = { max_size = "20MB"; keep = 0; };
    systemd = {
      Unit.After = "network.target";
      Service = { Nice = 5; PrivateTmp = true; RestartSec = "1s"; ExecStartPre = [ "/bin/true" "/bin/echo %h" ]; };
      Socket.Backlog = 77;
      Install.WantedBy = "a.target b.target";
    };
    launchd = {
      ProcessType = "Background";
      EnvironmentVariables.A = "<b>";
      StartCalendarInterval = [ { Hour = 3; } ];
    };
  };

  native = {
    command = [ "db" ];
    native = true;
    restart = "never";
    watchdog = "2.25ms";
    key = "entry";
    stop_timeout = "250ms";
    stop_signal = "SIGQUIT";
    reload_signal = "USR2";
    limits = { memory = "512M"; cpu = 0.29; open_files = 300; };
  };

  manual = {
    command = [ "tool" ];
    autostart = "never";
    session_env = [ "DISPLAY" ];
    sockets.api = 8084;
    systemd.Service = { ProtectHome = "read-only"; LoadCredential = "token:/etc/token"; };
  };

  early = {
    command = [ "api" ];
    native = true;
    restart = "always";
    autostart = "login";
    limits = { memory = 100000000; cpu = 2; };
    sockets = {
      any = "0.0.0.0:8081";
      named = "localhost:8082";
      stats = "udp://localhost:8081";
      six = "[::1]:8083";
      path = "~//run/./x/../5%h.sock";
    };
  };

  nightly = {
    command = [ "backup" ];
    schedule = "30 2,14 * * mon-fri";
    needs = [ "bare" ];
    limits = { memory = "1G"; open_files = 100; };
    systemd = { Timer.RandomizedDelaySec = "5m"; Service.ProtectHome = "read-only"; };
  };
  prepare = { command = [ "init" ]; creates = "~/data"; timeout = "1m"; needs = [ "early" ]; };
  often = { command = [ "fetch" ]; schedule = "every 15m"; };
  daily = { command = [ "clean" ]; schedule = "every 1d"; description = "Clean up"; };
}
