//! A policy server and its CMTS in one, as PacketCable Multimedia clause 6 describes them.

mod accounting;
mod gates;
mod server;

use std::collections::VecDeque;
use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use em_codec::radius::STANDARD_SECRET;
use pam::cops::CommandType;

pub use self::gates::HeldGate;
use self::server::Server;

/// What kind of equipment it is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Equipment {
    /// The versions that it offers, in order.
    pub versions: Vec<(u16, u16)>,
    /// What its gates may reserve together in each direction, in bits a second.
    pub capacity_bps: u64,
    /// The part of that which is kept for preferential calls (SCTE 173-4 clause 8.2).
    pub preferential_share: f64,
    /// The most classifiers in a gate.
    pub max_classifiers: usize,
    /// Whether it knows PDP-Config, Synch-Request and Msg-Receipt.
    pub synchronizes: bool,
    /// Whether it knows only the first edition's classifier.
    pub has_legacy_classifiers: bool,
    /// Whether it sends a policy server's events too, and not only a CMTS's.
    pub has_policy_server: bool,
    /// Whether it gives each gate a BCID of its own making.
    pub replaces_bcid: bool,
    /// The RADIUS secret.
    pub secret: Vec<u8>,
    /// Decides which commands meet faults.
    pub seed: u64,
}

impl Default for Equipment {
    fn default() -> Self {
        Self {
            versions: vec![(4, 0)],
            capacity_bps: u64::MAX,
            preferential_share: 0.1,
            max_classifiers: 4,
            synchronizes: true,
            has_legacy_classifiers: false,
            has_policy_server: true,
            replaces_bcid: false,
            secret: STANDARD_SECRET.to_vec(),
            seed: 1,
        }
    }
}

/// What can go wrong with a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Failure {
    /// It is not done, and gets this error code.
    Refuse(u16),
    /// It is neither done nor answered.
    Ignore,
    /// It is done, and not answered.
    Mute,
    /// It is done, and answered after this long.
    Delay(Duration),
}

/// A running simulator. It stops when this is dropped.
pub struct Cmts {
    address: SocketAddr,
    server: Arc<Mutex<Server>>,
}

impl Cmts {
    /// Listens for application managers.
    pub fn start(listen: SocketAddr, equipment: Equipment) -> io::Result<Self> {
        let listener = TcpListener::bind(listen)?;
        let cmts = Self {
            address: listener.local_addr()?,
            server: Arc::new(Mutex::new(Server::new(equipment))),
        };
        server::spawn(listener, &cmts.server);
        Ok(cmts)
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The gates that it holds, oldest first.
    pub fn gates(&self) -> Vec<HeldGate> {
        lock(&self.server).gates.all(Instant::now())
    }

    /// The latest gates that have gone, as they were at their end.
    pub fn released(&self) -> VecDeque<HeldGate> {
        lock(&self.server).gates.released.clone()
    }

    /// How many application managers are connected.
    pub fn connections(&self) -> usize {
        lock(&self.server).connections.len()
    }

    /// How many of its Msg Receipt Keys have not been acknowledged.
    pub fn receipts_owed(&self) -> usize {
        lock(&self.server).receipts_owed.len()
    }

    /// Decides the fate of the next commands of one kind, in order. `None` lets one pass.
    pub fn fail_next(&self, kind: CommandType, fates: &[Option<Failure>]) {
        lock(&self.server).planned.extend(fates.iter().map(|fate| (kind, *fate)));
    }

    /// Has each failure befall a share of all gate commands from now on.
    pub fn fail_at_random(&self, shares: &[(Failure, f64)]) {
        lock(&self.server).shares = shares.to_vec();
    }

    /// Stops or restarts every subscriber's packets. Without them, T3 runs.
    pub fn set_idle(&self, is_idle: bool) {
        lock(&self.server).gates.set_idle(is_idle, Instant::now());
    }

    /// Closes a gate as if its modem had gone silent, and reports that.
    pub fn lose(&self, gate_id: u32) {
        lock(&self.server).lose(gate_id);
    }

    /// Ends every connection. The gates stay.
    pub fn hang_up(&self) {
        lock(&self.server).hang_up();
    }

    /// Ends every connection, forgets every gate without a word, and gives out GateIDs afresh.
    pub fn reboot(&self) {
        let mut server = lock(&self.server);
        server.hang_up();
        server.gates.forget_all();
    }
}

impl Drop for Cmts {
    fn drop(&mut self) {
        let mut server = lock(&self.server);
        server.is_stopped = true;
        server.hang_up();
        // Wakes the thread that accepts.
        let _ = TcpStream::connect_timeout(&self.address, Duration::from_secs(1));
    }
}

fn lock(server: &Mutex<Server>) -> MutexGuard<'_, Server> {
    server.lock().unwrap_or_else(PoisonError::into_inner)
}
