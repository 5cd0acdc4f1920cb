//! Runs programs, and waits for conditions.

use std::net::{TcpListener, UdpSocket};
use std::process::{Child, Command, Output};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// Long, because the machine may be heavily loaded. Only a failing test waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(90);

/// Polls `check` until it returns a value, and panics after [`TIMEOUT`].
#[track_caller]
pub fn until<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(started.elapsed() < TIMEOUT, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn wait_for(what: &str, mut check: impl FnMut() -> bool) {
    until(what, || check().then_some(()));
}

/// Runs a program that must succeed, and returns its standard output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = output(command);
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(
        output.status.success(),
        "{command:?} failed:\n{stdout}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    stdout
}

/// Runs a program that must fail, and returns its standard error.
#[track_caller]
pub fn run_failing(command: &mut Command) -> String {
    let output = output(command);
    assert!(
        !output.status.success(),
        "{command:?} succeeded:\n{}",
        String::from_utf8_lossy(&output.stdout)
    );
    String::from_utf8_lossy(&output.stderr).into_owned()
}

#[track_caller]
pub fn output(command: &mut Command) -> Output {
    command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {command:?} ({error}); run deploy/setup test"))
}

/// A program that `deploy/setup test` has put in `.venv`.
pub fn tool(name: &str) -> Command {
    Command::new(format!("{}/../.venv/bin/{name}", env!("CARGO_MANIFEST_DIR")))
}

/// A child process that is stopped when this value is dropped.
pub struct Background(Child, Signal);

impl Background {
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        let child = command.spawn();
        let child = child.unwrap_or_else(|error| {
            panic!("cannot run {command:?} ({error}); run deploy/setup test")
        });
        Self(child, Signal::SIGKILL)
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn stopped_by(mut self, signal: Signal) -> Self {
        self.1 = signal;
        self
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        signal(self.0.id(), self.1);
        let _ = self.0.wait();
    }
}

pub fn signal(pid: u32, signal: Signal) {
    // The process may have exited already.
    let _ = kill(Pid::from_raw(pid.cast_signed()), signal);
}

/// The peak resident memory of a process, in megabytes.
pub fn peak_memory_mb(process: &Child) -> f64 {
    status_mb(process, "VmHWM:")
}

pub fn memory_mb(process: &Child) -> f64 {
    status_mb(process, "VmRSS:")
}

fn status_mb(process: &Child, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim().trim_end_matches(" kB").parse::<f64>().unwrap() / 1024.0
}

/// A free port, for a program that cannot bind port 0. The port is below the kernel's ephemeral
/// range, so that no client takes it in the meantime.
pub fn free_port() -> u16 {
    let is_free = |port: &u16| {
        TcpListener::bind(("127.0.0.1", *port)).is_ok()
            && UdpSocket::bind(("127.0.0.1", *port)).is_ok()
    };
    std::iter::repeat_with(|| fastrand::u16(20_000..32_000)).find(is_free).unwrap()
}
