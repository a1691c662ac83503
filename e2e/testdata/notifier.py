"""Programs written for systemd, one for each part of sd_notify(3).

Usage: notifier.py DIR NAME. Each writes "EVENT TEXT" lines to DIR/journal, and
takes its next step when the test creates a file in DIR.
"""
import array
import os
import select
import signal
import socket
import sys
import time

directory, name = sys.argv[1:]
manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
manager.connect(os.environ["NOTIFY_SOCKET"].replace("@", "\0", 1))
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM, signal.SIGHUP])


def notify(text, *fds):
    rights = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", fds))] if fds else []
    while True:
        try:
            return manager.sendmsg([text.encode()], rights)
        except OSError:  # macOS refuses a full queue and a large datagram
            if len(text) > 2048:
                return
            time.sleep(0.005)


def barrier():
    r, w = os.pipe()
    notify("BARRIER=1", w)
    os.close(w)
    select.select([r], [], [])


def journal(event, *words):
    with open(directory + "/journal", "a") as f:
        print(event, *words, file=f)


def await_file(step):
    while not os.path.exists(directory + "/" + step):
        time.sleep(0.02)
    os.remove(directory + "/" + step)


def serve(on_reload=lambda: None):
    while signal.sigwait([signal.SIGTERM, signal.SIGHUP]) == signal.SIGHUP:
        on_reload()


def variables():
    journal("saw", *(os.environ.get(n) == str(os.getpid()) for n in ["LISTEN_PID", "WATCHDOG_PID"]),
            *map(os.environ.get, ["LISTEN_FDS", "LISTEN_FDNAMES", "WATCHDOG_USEC"]))
    notify("READY=1")
    serve()


def noise():
    for text in ["", "=", "X_UNKNOWN=1", "READY=0", "MAINPID=x", "WATCHDOG_USEC=-1", "FDSTORE=1",
                 "FDSTOREREMOVE=1", "EXTEND_TIMEOUT_USEC=" + "9" * 30, "STOPPING=1\n" + "x" * 5000]:
        notify(text)
    for i in range(300):
        notify(f"STATUS={i}", 0)
    notify("READY=1\nSTATUS=serving")
    for text in ["ERRNO=2", "BUSERROR=a.b", "VARLINKERROR=a.b", "EXIT_STATUS=1", "RESTART_RESET=1", "NOTIFYACCESS=all", "MAINPIDFD=1"]:
        notify(text)  # none of them changes the state
    barrier()
    journal("saw", "barrier")
    serve()
    for i in range(50):
        notify(f"STATUS=saving {i}")
    journal("saw", "saved")


def extend():
    def work():
        for _ in range(17):
            notify("EXTEND_TIMEOUT_USEC=10000000")
            time.sleep(0.5)

    work()
    notify("READY=1")
    serve()
    work()
    journal("saw", "saved")


def watchdog():
    journal("start", os.getpid())
    notify("READY=1\nWATCHDOG_USEC=600000000")
    run = open(directory + "/journal").read().count("start ")
    if run < 3:
        await_file("next")
        notify("WATCHDOG=trigger" if run == 1 else "WATCHDOG_USEC=100000")
    serve()


def mainpid():
    child = os.fork()
    if child:
        notify(f"MAINPID={child}\nREADY=1")
        return
    os.setsid()
    r, w = os.pipe()
    if not os.fork():  # systemd waits for a main process that is not its child only if the unit has another
        os.close(w)
        os.read(r, 1)
        os._exit(0)
    while os.getppid() == first:
        time.sleep(0.01)
    notify("MAINPID=1")
    notify(f"MAINPID={os.getppid()}")
    barrier()
    journal("start", os.getpid())
    serve(lambda: journal("reload", os.getpid()))
    journal("saw", "its stop signal")


def phases():
    notify("READY=1")
    await_file("reload")
    notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
    await_file("reloaded")
    notify("READY=1")
    await_file("stop")
    notify("STOPPING=1")
    await_file("exit")


def store():
    names = os.environ.get("LISTEN_FDNAMES", "").split(":") if os.environ.get("LISTEN_PID") == str(os.getpid()) else []
    state = os.pread(3 + names.index("state"), 10, 0).decode() if "state" in names else "nothing"
    journal("saw", state, *sorted(names))
    if not names:
        f = open(directory + "/state", "w+")
        os.remove(f.name)
        f.write("kept")
        f.flush()
        notify("FDSTORE=1\nFDNAME=state", f.fileno())
        notify("FDSTORE=1\nFDNAME=state", f.fileno())
        pairs = [socket.socketpair() for _ in range(3)]
        for (ours, peer), text in zip(pairs, ["FDNAME=dead", "FDNAME=unpolled\nFDPOLL=0", "FDNAME=removed\nFDPOLL=0"]):
            notify("FDSTORE=1\n" + text, ours.fileno())
        notify("FDSTOREREMOVE=1\nFDNAME=removed")
        barrier()
        for _, peer in pairs:
            peer.close()
    notify("READY=1")
    serve()
    notify("FDSTORE=1\nFDPOLL=0", os.pipe()[0])
    barrier()


first = os.getpid()
globals()[name]()
