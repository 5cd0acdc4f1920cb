//! A FreeRADIUS server on loopback, with a configuration that the test supplies.

use std::fs::File;
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command};

use tempfile::TempDir;

use super::process::{free_port, wait_for};

pub struct FreeRadius {
    pub process: Child,
    pub address: SocketAddr,
    pub folder: TempDir,
}

impl FreeRadius {
    /// `database` is a connection string of `key=value` pairs, for a configuration that needs one.
    pub fn start(configuration: &str, database: &str) -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
        // FreeRADIUS refuses a world-writable configuration, which a file in a checkout may be.
        std::fs::write(folder.path().join("radiusd.conf"), configuration).unwrap();
        let log_path = folder.path().join("log");
        let log = File::create(&log_path).unwrap();
        let program = ["/usr/sbin/freeradius", "/usr/sbin/radiusd"]
            .into_iter()
            .find(|path| Path::new(path).exists());
        let mut command =
            Command::new(program.expect("FreeRADIUS is not installed; run deploy/setup test"));
        command.args(["-f", "-l", "stdout", "-d"]).arg(folder.path());
        command
            .env("PEER_PORT", port.to_string())
            .env("PEER_DIR", folder.path())
            .env("PEER_DB", database);
        let process = command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap();

        let mut server = Self { process, address: ([127, 0, 0, 1], port).into(), folder };
        wait_for("FreeRADIUS to start", || {
            let log = std::fs::read_to_string(&log_path).unwrap();
            assert!(server.process.try_wait().unwrap().is_none(), "FreeRADIUS has stopped:\n{log}");
            log.contains("Ready to process requests")
        });
        server
    }
}

impl Drop for FreeRadius {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
