//! A load generator. It sends ordinary datagrams, as an element does. Its requests are signed in
//! advance and sent many to a system call, so that it leaves the CPU to the server under test.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

use em_codec::EventMessage;
use em_codec::radius::{Packet, PacketBuilder, STANDARD_SECRET};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{MsgFlags, MultiHeaders, recvmmsg, sendmmsg, setsockopt, sockopt};

use crate::delivery::DeliveryError;

/// Each socket has 256 Identifiers. Request N uses slot N modulo [`SLOTS`].
const SOCKETS: usize = 8;
const SLOTS: usize = SOCKETS * 256;
const BURST: usize = 64;
/// Room for a response with a retransmit request.
const MAX_RESPONSE_LEN: usize = 128;
const RETRY_AFTER: Duration = Duration::from_secs(1);
const GIVE_UP_AFTER: Duration = Duration::from_secs(15);

/// Signed requests, ready to send.
#[derive(Debug, Default)]
pub struct Requests {
    /// The datagrams, one after another.
    bytes: Vec<u8>,
    /// Where each datagram ends in `bytes`.
    ends: Vec<usize>,
    events: usize,
}

impl Requests {
    /// Packs events in order, up to `batch` in a request.
    pub fn new(events: impl Iterator<Item = EventMessage>, batch: usize) -> Self {
        let mut requests = Self::default();
        let mut events = events.peekable();
        while events.peek().is_some() {
            let mut packet =
                PacketBuilder::accounting_request_from(requests.len() as u8, Ipv4Addr::LOCALHOST);
            let packed = std::iter::from_fn(|| events.next_if(|event| packet.event(event).is_ok()));
            requests.events += packed.take(batch.max(1)).count();
            packet.sign_into(STANDARD_SECRET, &mut requests.bytes);
            requests.ends.push(requests.bytes.len());
        }
        requests
    }

    /// How many requests there are.
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Whether there are no requests.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// The number of events in all the requests.
    pub fn events(&self) -> usize {
        self.events
    }

    fn datagram(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |previous| self.ends[previous]);
        &self.bytes[start..self.ends[index]]
    }
}

/// The limits on the sending rate.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Pace {
    /// The maximum number of unanswered requests.
    pub window: usize,
    /// The maximum number of requests a second.
    pub per_second: f64,
}

impl Pace {
    /// Sends as fast as answers arrive, with this many requests outstanding.
    pub fn window(window: usize) -> Self {
        Self { window, per_second: f64::INFINITY }
    }
}

/// What a run measured.
#[derive(Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// When the first request was sent.
    pub started: Instant,
    /// The time from the first request to the last answer.
    pub elapsed: Duration,
    /// For each request in order: when it was first sent, counted from the start, and the latency
    /// of its answer.
    pub timings: Vec<(Duration, Duration)>,
    /// The number of retries of unanswered requests.
    pub retries: usize,
}

/// Sends every request to an IPv4 server, and checks the signature of every answer.
pub fn run(requests: &Requests, server: SocketAddr, pace: Pace) -> Result<Outcome, DeliveryError> {
    let sockets = (0..SOCKETS).map(|_| connect(server)).collect::<io::Result<Vec<_>>>()?;
    let timings = vec![Default::default(); requests.len()];
    let mut run = Run {
        requests,
        buffers: Buffers::new(),
        slots: vec![None; SLOTS],
        next: 0,
        in_flight: 0,
        outcome: Outcome { started: Instant::now(), elapsed: Duration::ZERO, timings, retries: 0 },
    };
    let mut waiting: Vec<_> =
        sockets.iter().map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN)).collect();
    let mut checked_at = Instant::now();
    while run.next < requests.len() || run.in_flight > 0 {
        run.send(&sockets, pace)?;
        let _ = poll(&mut waiting, 1u8);
        for (index, _) in
            waiting.iter().enumerate().filter(|(_, socket)| socket.any() == Some(true))
        {
            while run.receive(index, &sockets[index])? == BURST {}
        }
        if checked_at.elapsed() > RETRY_AFTER {
            checked_at = Instant::now();
            run.repeat_overdue(&sockets, server)?;
        }
    }
    run.outcome.elapsed = run.outcome.started.elapsed();
    Ok(run.outcome)
}

/// Sends at a fixed rate for `length`, without waiting for answers and without retries. Returns the
/// number of requests sent and the number of answers received.
pub fn flood(
    requests: &Requests,
    server: SocketAddr,
    per_second: f64,
    length: Duration,
) -> io::Result<(usize, usize)> {
    let (socket, started, mut sent, mut answered) = (connect(server)?, Instant::now(), 0, 0);
    let mut buffers = Buffers::new();
    while started.elapsed() < length {
        let due = ((started.elapsed().as_secs_f64() * per_second) as usize).min(requests.len());
        sent += buffers.send(&socket, requests, sent..due.min(sent + BURST))?;
        let answers = buffers.receive(&socket, |_| {}).unwrap_or(0);
        answered += answers;
        if sent == due && answers < BURST {
            std::thread::sleep(Duration::from_micros(300));
        }
    }
    Ok((sent, answered))
}

struct Run<'a> {
    requests: &'a Requests,
    buffers: Buffers,
    /// The request that waits in each slot.
    slots: Vec<Option<usize>>,
    next: usize,
    in_flight: usize,
    outcome: Outcome,
}

impl Run<'_> {
    fn send(&mut self, sockets: &[UdpSocket], pace: Pace) -> io::Result<()> {
        loop {
            let now = self.outcome.started.elapsed();
            let due = ((now.as_secs_f64() * pace.per_second) as usize).saturating_add(1);
            let end_of_socket = (self.next / 256 + 1) * 256;
            let limit = (self.next + BURST.min(pace.window - self.in_flight)).min(end_of_socket);
            let free = |index: &usize| self.slots[index % SLOTS].is_none();
            let count =
                (self.next..limit.min(due).min(self.requests.len())).take_while(free).count();
            if count == 0 {
                return Ok(());
            }
            let socket = &sockets[self.next % SLOTS / 256];
            let count = self.buffers.send(socket, self.requests, self.next..self.next + count)?;
            for index in self.next..self.next + count {
                self.slots[index % SLOTS] = Some(index);
                self.outcome.timings[index].0 = now;
            }
            self.next += count;
            self.in_flight += count;
        }
    }

    /// Reads one burst of answers, and returns how many there were.
    fn receive(&mut self, socket_index: usize, socket: &UdpSocket) -> io::Result<usize> {
        let mut now = None;
        self.buffers.receive(socket, |datagram| {
            let Ok(response) = Packet::parse(datagram) else { return };
            let slot = &mut self.slots[socket_index * 256 + usize::from(response.identifier())];
            let answers = |index: &mut usize| {
                Packet::parse(self.requests.datagram(*index))
                    .and_then(|request| {
                        response.verify_response(&request.authenticator(), STANDARD_SECRET)
                    })
                    .is_ok()
            };
            if let Some(index) = slot.take_if(answers) {
                let (sent, took) = &mut self.outcome.timings[index];
                *took = *now.get_or_insert_with(|| self.outcome.started.elapsed()) - *sent;
                self.in_flight -= 1;
            }
        })
    }

    fn repeat_overdue(
        &mut self,
        sockets: &[UdpSocket],
        server: SocketAddr,
    ) -> Result<(), DeliveryError> {
        let now = self.outcome.started.elapsed();
        for index in self.slots.iter().flatten() {
            match now - self.outcome.timings[*index].0 {
                waited if waited > GIVE_UP_AFTER => {
                    return Err(DeliveryError::NoAnswer(vec![server]));
                }
                waited if waited > RETRY_AFTER => {
                    sockets[index % SLOTS / 256].send(self.requests.datagram(*index))?;
                    self.outcome.retries += 1;
                }
                _ => {}
            }
        }
        Ok(())
    }
}

/// The memory for system calls that send or receive up to [`BURST`] datagrams. The sockets are
/// connected, so the headers hold no addresses.
struct Buffers {
    send_headers: MultiHeaders<()>,
    receive_headers: MultiHeaders<()>,
    responses: [[u8; MAX_RESPONSE_LEN]; BURST],
}

impl Buffers {
    fn new() -> Self {
        Self {
            send_headers: MultiHeaders::preallocate(BURST, None),
            receive_headers: MultiHeaders::preallocate(BURST, None),
            responses: [[0; MAX_RESPONSE_LEN]; BURST],
        }
    }

    /// Returns how many requests were sent, from the start of `burst`.
    fn send(
        &mut self,
        socket: &UdpSocket,
        requests: &Requests,
        burst: Range<usize>,
    ) -> io::Result<usize> {
        let slices: Vec<_> = burst.map(|index| [IoSlice::new(requests.datagram(index))]).collect();
        let (socket, headers) = (socket.as_raw_fd(), &mut self.send_headers);
        Ok(sendmmsg(socket, headers, &slices, [None; BURST], [], MsgFlags::empty())?.count())
    }

    /// Passes each waiting datagram to `handle`, and returns how many there were.
    fn receive(&mut self, socket: &UdpSocket, mut handle: impl FnMut(&[u8])) -> io::Result<usize> {
        let mut slices = self.responses.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        let (socket, headers) = (socket.as_raw_fd(), &mut self.receive_headers);
        match recvmmsg(socket, headers, &mut slices, MsgFlags::MSG_DONTWAIT, None) {
            Err(Errno::EAGAIN) => Ok(0),
            messages => Ok(messages?.map(|message| message.iovs().for_each(&mut handle)).count()),
        }
    }
}

fn connect(server: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
    socket.connect(server)?;
    setsockopt(&socket, sockopt::RcvBuf, &(1 << 20))?;
    Ok(socket)
}
