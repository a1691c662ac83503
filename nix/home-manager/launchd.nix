# A job's plist. A test keeps it in step with that of "toolctl render".
{ lib, values }:

job:

let
  inherit (lib) optionalAttrs;
  inherit (job) daemon;
  label = "toolctl.${job.name}";
  openFiles.NumberOfFiles = daemon.limits.open_files;

  socket =
    name: address:
    if address ? path then
      {
        SockType = "stream";
        SockPathName = address.path;
        SockPathMode = 384; # 0600
      }
    else if builtins.match "[[][0:]+]" address.host != null then
      throw ''services.toolctl.daemons.${job.name}.sockets.${name}: home-manager cannot ask launchd for IPv4 and IPv6 on one socket; use "0.0.0.0:${address.port}", or one IPv6 address''
    else
      {
        SockType = if address.udp then "dgram" else "stream";
        SockFamily = if lib.hasPrefix "[" address.host then "IPv6" else "IPv4";
        SockNodeName = lib.removeSuffix "]" (lib.removePrefix "[" address.host);
        SockServiceName = address.port;
      };
in
{
  Label = label;
  # home-manager makes it wait for the store's volume.
  ProgramArguments = job.argv;
  WorkingDirectory = "/";
  ProcessType = "Interactive";
  ThrottleInterval = 1;
  ExitTimeOut = lib.min 60 ((values.stopLimit daemon + values.second - 1) / values.second);
  LimitLoadToSessionType = [
    "Aqua"
    "Background"
  ];
  StandardOutPath = "${job.instance}/log";
  StandardErrorPath = "${job.instance}/log";
}
// optionalAttrs job.atLogin { RunAtLoad = true; }
// optionalAttrs (job.atLogin && job.schedule == null && !(daemon.native && daemon.restart == "never")) {
  KeepAlive.SuccessfulExit = false;
}
// optionalAttrs (openFiles.NumberOfFiles != null) (
  { SoftResourceLimits = openFiles; } // optionalAttrs daemon.native { HardResourceLimits = openFiles; }
)
// optionalAttrs (job.sockets != { }) { Sockets = lib.mapAttrs socket job.sockets; }
// optionalAttrs (job.schedule ? calendarEntries) { StartCalendarInterval = job.schedule.calendarEntries; }
// optionalAttrs (job.schedule ? seconds) { StartInterval = job.schedule.seconds; }
# launchd drops an interval that ends in sleep, but starts a calendar job on waking.
// optionalAttrs (job.schedule.seconds or 0 > 3600) { StartCalendarInterval = [ { Minute = 0; } ]; }
// daemon.launchd
// {
  EnvironmentVariables =
    job.environment
    // daemon.launchd.EnvironmentVariables or { }
    // {
      TOOLCTL_INSTANCE = job.instance;
      TOOLCTL_MANAGER = "launchd:${label}";
    };
}
