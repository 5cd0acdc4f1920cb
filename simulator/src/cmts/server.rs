//! The simulator's COPS server: its connections, and the injection of faults into commands.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet, VecDeque};
use std::io::{self, BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use pam::cops::{self, Command, CommandType, Message};

use super::equipment::{Equipment, Failure};
use super::gates::{Gates, UNAUTHORIZED_AMID, refusal};
use super::held_gate::HeldGate;
use crate::stream::read_message;

const TICK: Duration = Duration::from_millis(50);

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
        spawn(listener, &cmts.server);
        Ok(cmts)
    }

    /// The address on which the simulator listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The current gates, oldest first.
    pub fn gates(&self) -> Vec<HeldGate> {
        lock(&self.server).gates.all(Instant::now())
    }

    /// The most recently deleted gates, in their final state.
    pub fn released(&self) -> VecDeque<HeldGate> {
        lock(&self.server).gates.released.clone()
    }

    /// How many application managers are connected.
    pub fn connections(&self) -> usize {
        lock(&self.server).connections.len()
    }

    /// How many Msg Receipt Keys have not been acknowledged.
    pub fn receipts_owed(&self) -> usize {
        lock(&self.server).receipts_owed.len()
    }

    /// Injects a fault into each of the next commands of one kind, in order. `None` lets a command
    /// succeed.
    pub fn fail_next(&self, kind: CommandType, faults: &[Option<Failure>]) {
        lock(&self.server).planned.extend(faults.iter().map(|fault| (kind, *fault)));
    }

    /// From now on, injects each fault into the given fraction of all gate commands.
    pub fn fail_at_random(&self, shares: &[(Failure, f64)]) {
        lock(&self.server).shares = shares.to_vec();
    }

    /// Stops or restarts every subscriber's packets. T3 runs while no packets pass.
    pub fn set_idle(&self, is_idle: bool) {
        lock(&self.server).gates.set_idle(is_idle, Instant::now());
    }

    /// Closes a gate as if its modem had stopped responding, and reports the closure.
    pub fn lose(&self, gate_id: u32) {
        lock(&self.server).lose(gate_id);
    }

    /// Closes every connection, and keeps the gates.
    pub fn hang_up(&self) {
        lock(&self.server).hang_up();
    }

    /// Closes every connection, deletes every gate without a report, and starts GateIDs from 1
    /// again.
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
        // Wakes the thread that is blocked in `accept`.
        let _ = TcpStream::connect_timeout(&self.address, Duration::from_secs(1));
    }
}

fn lock(server: &Mutex<Server>) -> MutexGuard<'_, Server> {
    server.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Server {
    pub gates: Gates,
    pub connections: BTreeMap<u64, Connection>,
    pub planned: VecDeque<(CommandType, Option<Failure>)>,
    pub shares: Vec<(Failure, f64)>,
    pub receipts_owed: HashSet<u32>,
    pub is_stopped: bool,
    equipment: Equipment,
    rng: Rng,
    /// Delayed responses, each with its due time and its connection.
    delayed: Vec<(Instant, u64, Command)>,
}

struct Connection {
    stream: TcpStream,
    keep_alive: Duration,
    pinged_at: Instant,
    /// Whether the application manager has sent PDP-Config.
    is_known: bool,
    has_decided: bool,
}

fn spawn(listener: TcpListener, server: &Arc<Mutex<Server>>) {
    let (for_listener, for_timers) = (server.clone(), server.clone());
    thread::spawn(move || {
        for (number, stream) in (1..).zip(listener.incoming().flatten()) {
            if lock(&for_listener).is_stopped {
                return;
            }
            let server = for_listener.clone();
            thread::spawn(move || {
                // A connection that the application manager closes is not an error.
                let _ = serve_connection(&stream, number, &server);
                lock(&server).connections.remove(&number);
                let _ = stream.shutdown(Shutdown::Both);
            });
        }
    });
    thread::spawn(move || {
        while !lock(&for_timers).is_stopped {
            lock(&for_timers).tick();
            thread::sleep(TICK);
        }
    });
}

fn serve_connection(mut stream: &TcpStream, number: u64, server: &Mutex<Server>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    stream.set_write_timeout(Some(Duration::from_secs(5)))?;
    let mut reader = BufReader::with_capacity(64 << 10, stream);
    let receive = |reader: &mut BufReader<&TcpStream>| {
        Message::decode(&read_message(reader, 4..8, cops::MAX_LEN)?).map_err(io::Error::other)
    };
    let mut versions = lock(server).equipment.versions.clone().into_iter().chain([(0, 0)]);
    let keep_alive_s = loop {
        let version = versions.next().ok_or(io::ErrorKind::Unsupported)?;
        stream.write_all(&Message::Open { pep_id: "simulator".to_owned(), version }.encode())?;
        if let Message::Accept { keep_alive_s } = receive(&mut reader)? {
            break keep_alive_s;
        }
    };
    stream.write_all(&Message::Request { handle: handle(number) }.encode())?;
    let connection = Connection {
        stream: stream.try_clone()?,
        keep_alive: Duration::from_secs(keep_alive_s.into()),
        pinged_at: Instant::now(),
        is_known: false,
        has_decided: false,
    };
    lock(server).connections.insert(number, connection);

    loop {
        let mut commands = Vec::new();
        while commands.is_empty() || (!reader.buffer().is_empty() && commands.len() < 256) {
            match receive(&mut reader)? {
                Message::Decision { handle: theirs, command, .. } if theirs == handle(number) => {
                    commands.push(*command)
                }
                Message::KeepAlive => {}
                _ => return Ok(()),
            }
        }
        // Pending new gates of the highest class are handled first (SCTE 173-4 clause 8.2).
        commands.sort_by_key(|command| {
            let new = command.spec.filter(|_| command.gate_id.is_none());
            Reverse(new.map_or(0, |spec| spec.session_class & 7))
        });
        let mut server = lock(server);
        let responses: Vec<_> =
            commands.iter().flat_map(|command| server.execute(number, command)).collect();
        server.send(number, responses);
    }
}

fn handle(connection: u64) -> Vec<u8> {
    (connection as u32).to_be_bytes().to_vec()
}

impl Server {
    pub fn new(equipment: Equipment) -> Self {
        Self {
            gates: Gates::new(equipment.clone()),
            connections: BTreeMap::new(),
            planned: VecDeque::new(),
            shares: Vec::new(),
            receipts_owed: HashSet::new(),
            is_stopped: false,
            rng: Rng::with_seed(equipment.seed),
            delayed: Vec::new(),
            equipment,
        }
    }

    pub fn hang_up(&mut self) {
        for connection in std::mem::take(&mut self.connections).into_values() {
            let _ = connection.stream.shutdown(Shutdown::Both);
        }
    }

    pub fn lose(&mut self, gate_id: u32) {
        let report = self.gates.lose(gate_id, Instant::now());
        self.report(report.into_iter().collect());
    }

    fn execute(&mut self, number: u64, command: &Command) -> Vec<Command> {
        const UNKNOWN_COMMAND: u16 = 19;

        let Some(connection) = self.connections.get_mut(&number) else { return Vec::new() };
        let is_first = !std::mem::replace(&mut connection.has_decided, true);
        let now = Instant::now();
        match command.kind {
            CommandType::SET | CommandType::INFO | CommandType::DELETE => {
                match self.fault(command.kind) {
                    None => vec![self.gates.execute(command, now)],
                    Some(Failure::Refuse(code)) => vec![self.gates.deny(command, code)],
                    Some(Failure::Ignore) => Vec::new(),
                    Some(failure) => {
                        let response = self.gates.execute(command, now);
                        if let Failure::Delay(delay) = failure {
                            self.delayed.push((now + delay, number, response));
                        }
                        Vec::new()
                    }
                }
            }
            CommandType::PDP_CONFIG if self.equipment.synchronizes && is_first => {
                connection.is_known = true;
                let mut acknowledgement = Command::new(CommandType::PDP_CONFIG_ACK);
                acknowledgement.transaction = command.transaction;
                vec![acknowledgement]
            }
            CommandType::SYNCH_REQUEST if connection.is_known => {
                self.gates.synchronize(command, now)
            }
            CommandType::SYNCH_REQUEST if self.equipment.synchronizes => {
                vec![refusal(command, CommandType::SYNCH_COMPLETE, UNAUTHORIZED_AMID)]
            }
            CommandType::MSG_RECEIPT
                if command.receipt_key.is_some_and(|key| self.receipts_owed.remove(&key)) =>
            {
                Vec::new()
            }
            kind => vec![refusal(command, CommandType::COMMAND_ERR, (UNKNOWN_COMMAND, kind.0))],
        }
    }

    fn fault(&mut self, kind: CommandType) -> Option<Failure> {
        match self.planned.iter().position(|(planned, _)| *planned == kind) {
            Some(index) => self.planned.remove(index)?.1,
            None => self
                .shares
                .iter()
                .find(|(_, share)| self.rng.f64() < *share)
                .map(|(failure, _)| *failure),
        }
    }

    fn tick(&mut self) {
        let now = Instant::now();
        let reports = self.gates.run_timers(now);
        self.report(reports);
        let due: Vec<_> = self.delayed.extract_if(.., |(at, ..)| *at <= now).collect();
        due.into_iter().for_each(|(_, number, response)| self.send(number, vec![response]));
        for Connection { stream, keep_alive, pinged_at, .. } in self.connections.values_mut() {
            if !keep_alive.is_zero() && now - *pinged_at > *keep_alive / 2 {
                *pinged_at = now;
                let _ = stream.write_all(&Message::KeepAlive.encode());
            }
        }
    }

    /// Sends reports over the latest connection, since any connection may carry them (Multimedia
    /// clause 6.5.13). If there is no connection, the reports are lost.
    fn report(&mut self, mut reports: Vec<Command>) {
        let Some((&number, connection)) = self.connections.last_key_value() else { return };
        for report in reports.iter_mut().filter(|_| connection.is_known) {
            report.receipt_key = Some(self.rng.u32(..));
            self.receipts_owed.extend(report.receipt_key);
        }
        self.send(number, reports);
    }

    fn send(&mut self, number: u64, commands: Vec<Command>) {
        let encode = |command| {
            Message::Report { handle: handle(number), command: Box::new(command) }.encode()
        };
        let bytes = commands.into_iter().map(encode).collect::<Vec<_>>().concat();
        if let Some(connection) = self.connections.get_mut(&number)
            && connection.stream.write_all(&bytes).is_err()
        {
            let _ = connection.stream.shutdown(Shutdown::Both);
        }
    }
}
