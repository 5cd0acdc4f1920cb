//! A load generator. Its requests are signed in advance and sent in batches, so that it leaves the
//! CPU to the server under test.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

use em_codec::EventMessage;
use em_codec::radius::{Packet, PacketBuilder, STANDARD_SECRET};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{
    ControlMessage, MsgFlags, MultiHeaders, SockaddrIn, recvmmsg, sendmsg, setsockopt, sockopt,
};

use crate::delivery::DeliveryError;

/// Each socket has 256 Identifiers. Request N uses slot N modulo [`SLOTS`].
const SOCKETS: usize = 8;
const SLOTS: usize = SOCKETS * 256;
const BURST: usize = 64;
const RETRY_AFTER: Duration = Duration::from_secs(1);
const GIVE_UP_AFTER: Duration = Duration::from_secs(15);

/// Signed requests, ready to send.
#[derive(Debug, Default)]
pub struct Requests {
    datagrams: Vec<Vec<u8>>,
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
            requests.datagrams.push(packet.sign(STANDARD_SECRET));
        }
        requests
    }

    /// How many requests there are.
    pub fn len(&self) -> usize {
        self.datagrams.len()
    }

    /// Whether there are no requests.
    pub fn is_empty(&self) -> bool {
        self.datagrams.is_empty()
    }

    /// The number of events in all the requests.
    pub fn events(&self) -> usize {
        self.events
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
    let mut run = Run {
        datagrams: &requests.datagrams,
        slots: vec![None; SLOTS],
        next: 0,
        in_flight: 0,
        outcome: Outcome {
            started: Instant::now(),
            elapsed: Duration::ZERO,
            timings: vec![Default::default(); requests.len()],
            retries: 0,
        },
    };
    let mut checked_at = Instant::now();
    while run.next < requests.len() || run.in_flight > 0 {
        run.send(&sockets, pace)?;
        let mut waiting: Vec<_> =
            sockets.iter().map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN)).collect();
        let _ = poll(&mut waiting, 1u8);
        for (index, _) in
            waiting.iter().enumerate().filter(|(_, socket)| socket.any() == Some(true))
        {
            run.receive(index, &sockets[index])?;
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
    let mut buffers = [[0; 32]; BURST];
    while started.elapsed() < length {
        let due = ((started.elapsed().as_secs_f64() * per_second) as usize).min(requests.len());
        let burst = &requests.datagrams[sent..due.min(sent + BURST)];
        send_burst(&socket, burst)?;
        sent += burst.len();
        let mut slices: Vec<_> =
            buffers.iter_mut().map(|buffer| [IoSliceMut::new(buffer)]).collect();
        let mut headers = MultiHeaders::<SockaddrIn>::preallocate(BURST, None);
        let answers =
            recvmmsg(socket.as_raw_fd(), &mut headers, &mut slices, MsgFlags::MSG_DONTWAIT, None)
                .map_or(0, Iterator::count);
        answered += answers;
        if sent == due && answers < BURST {
            std::thread::sleep(Duration::from_micros(300));
        }
    }
    Ok((sent, answered))
}

struct Run<'a> {
    datagrams: &'a [Vec<u8>],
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
                (self.next..limit.min(due).min(self.datagrams.len())).take_while(free).count();
            if count == 0 {
                return Ok(());
            }
            let burst = self.next..self.next + count;
            send_burst(&sockets[self.next % SLOTS / 256], &self.datagrams[burst.clone()])?;
            for index in burst {
                self.slots[index % SLOTS] = Some(index);
                self.outcome.timings[index].0 = now;
            }
            self.next += count;
            self.in_flight += count;
        }
    }

    fn receive(&mut self, socket_index: usize, socket: &UdpSocket) -> io::Result<()> {
        let mut buffers = [[0; 128]; BURST];
        let mut slices: Vec<_> =
            buffers.iter_mut().map(|buffer| [IoSliceMut::new(buffer)]).collect();
        let mut headers = MultiHeaders::<SockaddrIn>::preallocate(BURST, None);
        let messages = match recvmmsg(
            socket.as_raw_fd(),
            &mut headers,
            &mut slices,
            MsgFlags::MSG_DONTWAIT,
            None,
        ) {
            Err(Errno::EAGAIN) => return Ok(()),
            result => result?,
        };
        let now = self.outcome.started.elapsed();
        for response in messages.filter_map(|message| Packet::parse(message.iovs().next()?).ok()) {
            let slot = &mut self.slots[socket_index * 256 + usize::from(response.identifier())];
            let answers = |index: &mut usize| {
                Packet::parse(&self.datagrams[*index])
                    .and_then(|request| {
                        response.verify_response(&request.authenticator(), STANDARD_SECRET)
                    })
                    .is_ok()
            };
            if let Some(index) = slot.take_if(answers) {
                let (sent, took) = &mut self.outcome.timings[index];
                *took = now - *sent;
                self.in_flight -= 1;
            }
        }
        Ok(())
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
                    sockets[index % SLOTS / 256].send(&self.datagrams[*index])?;
                    self.outcome.retries += 1;
                }
                _ => {}
            }
        }
        Ok(())
    }
}

/// Sends the requests as generic segmentation offload (GSO) batches, which the kernel splits into
/// datagrams. GSO needs datagrams of one length, so the requests are padded (RFC 2866 section 3).
/// If the route refuses GSO, the requests are sent one by one.
fn send_burst(socket: &UdpSocket, requests: &[Vec<u8>]) -> io::Result<()> {
    const MAX_GSO_BYTES: usize = 65_000;
    let size = requests.iter().map(Vec::len).max().unwrap_or(1);
    for gso_batch in requests.chunks(MAX_GSO_BYTES / size) {
        let mut whole = vec![0; gso_batch.len() * size];
        for (place, request) in whole.chunks_mut(size).zip(gso_batch) {
            place[..request.len()].copy_from_slice(request);
        }
        let (whole, cut) =
            ([IoSlice::new(&whole)], [ControlMessage::UdpGsoSegments(&(size as u16))]);
        match sendmsg::<()>(socket.as_raw_fd(), &whole, &cut, MsgFlags::empty(), None) {
            Err(Errno::EINVAL | Errno::EIO | Errno::EMSGSIZE) => {
                gso_batch.iter().try_for_each(|request| socket.send(request).map(drop))?;
            }
            result => _ = result?,
        }
    }
    Ok(())
}

fn connect(server: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
    socket.connect(server)?;
    setsockopt(&socket, sockopt::RcvBuf, &(1 << 20))?;
    Ok(socket)
}
