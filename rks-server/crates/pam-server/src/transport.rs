//! Streams of messages, over TCP or over SCTP's one-to-one sockets.

use std::io;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use config::{Pam, Transport};
use futures_util::StreamExt;
use nix::errno::Errno;
use socket2::{Domain, Protocol, Socket, Type};
use tokio::io::AsyncWriteExt;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Notify;
use tokio::time::timeout;
use tokio_util::bytes::BytesMut;
use tokio_util::codec::{FramedRead, LengthDelimitedCodec};

use super::lock;

const CONNECT_DEADLINE: Duration = Duration::from_secs(5);

/// A peer that leaves this much unread has stopped reading.
const MAX_UNSENT: usize = 8 << 20;

/// Where Diameter peers connect.
pub struct Listeners(Vec<std::net::TcpListener>);

impl Listeners {
    pub fn bind(settings: &Pam) -> Result<Self> {
        let (mut listeners, mut address) = (Vec::new(), settings.listen);
        for transport in &settings.transports {
            let socket = open(address, *transport)?;
            let bound = (socket.set_reuse_address(true))
                .and_then(|()| socket.bind(&address.into()))
                .and_then(|()| socket.listen(128));
            bound.with_context(|| {
                format!("cannot listen for Diameter on {address} (set [pam] listen, or stop what has the port)")
            })?;
            let listener = std::net::TcpListener::from(socket);
            address = listener.local_addr()?;
            listeners.push(listener);
        }
        Ok(Self(listeners))
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.0.first()?.local_addr().ok()
    }

    pub(super) fn into_sockets(self) -> io::Result<Vec<TcpListener>> {
        self.0.into_iter().map(TcpListener::from_std).collect()
    }
}

/// An SCTP association of the one-to-one kind takes the same calls as a TCP connection.
fn open(address: SocketAddr, transport: Transport) -> Result<Socket> {
    let protocol = if transport == Transport::Sctp { Protocol::SCTP } else { Protocol::TCP };
    match Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), Some(protocol)) {
        Err(error)
            if [Errno::EPROTONOSUPPORT, Errno::ESOCKTNOSUPPORT]
                .map(|errno| Some(errno as i32))
                .contains(&error.raw_os_error()) =>
        {
            bail!("this kernel has no SCTP: load its `sctp` module, or set transport = \"tcp\"")
        }
        socket => Ok(socket?),
    }
}

pub(super) async fn connect(address: SocketAddr, transport: Transport) -> Result<TcpStream> {
    let socket = TcpSocket::from_std_stream(open(address, transport)?.into());
    Ok(timeout(CONNECT_DEADLINE, socket.connect(address)).await.context("no answer in 5 s")??)
}

/// Where a protocol's header has the length of the whole message, and the most that it may say.
#[derive(Clone, Copy)]
pub(super) struct LengthField {
    offset: usize,
    width: usize,
    max: usize,
}

pub(super) const DIAMETER: LengthField =
    LengthField { offset: 1, width: 3, max: pam::diameter::MAX_LEN };
pub(super) const COPS: LengthField = LengthField { offset: 4, width: 4, max: pam::cops::MAX_LEN };

/// A connection that reads whole messages, and meanwhile sends what its outbox holds.
pub(super) struct Wire {
    frames: FramedRead<OwnedReadHalf, LengthDelimitedCodec>,
    writer: OwnedWriteHalf,
    unsent: io::Cursor<Vec<u8>>,
    pub local: SocketAddr,
}

/// What waits to be sent. All that gathers during one write goes out in the next.
#[derive(Default)]
pub(super) struct Outbox {
    bytes: Mutex<Vec<u8>>,
    filled: Notify,
}

impl Outbox {
    pub fn post(&self, message: &[u8]) {
        let mut bytes = lock(&self.bytes);
        if bytes.len() <= MAX_UNSENT {
            bytes.extend_from_slice(message);
        }
        self.filled.notify_one();
    }
}

impl Wire {
    pub fn new(stream: TcpStream, length: LengthField) -> io::Result<Self> {
        // SCTP does not have the option.
        let _ = stream.set_nodelay(true);
        let local = stream.local_addr()?;
        let (reader, writer) = stream.into_split();
        let mut codec = LengthDelimitedCodec::builder();
        codec
            .length_field_offset(length.offset)
            .length_field_length(length.width)
            .num_skip(0)
            .max_frame_length(length.max);
        Ok(Self { frames: codec.new_read(reader), writer, unsent: io::Cursor::default(), local })
    }

    /// The next message. Nothing is lost if the wait is given up.
    pub async fn receive(&mut self, outbox: &Outbox) -> Result<BytesMut> {
        loop {
            let is_sending = self.refill(outbox)?;
            tokio::select! {
                biased;
                written = self.writer.write_buf(&mut self.unsent), if is_sending => drop(written?),
                frame = self.frames.next() => {
                    return frame.context("it closed the connection")?.map_err(|error| match error.kind() {
                        io::ErrorKind::InvalidData => anyhow!("it sent a message of over 64 kB, or speaks another protocol"),
                        _ => error.into(),
                    });
                }
                () = outbox.filled.notified() => {}
            }
        }
    }

    /// Sends what is left, if the peer takes it soon.
    pub async fn close(mut self, outbox: &Outbox) {
        let flush = async {
            while self.refill(outbox)? {
                self.writer.write_all_buf(&mut self.unsent).await?;
            }
            anyhow::Ok(self.writer.shutdown().await?)
        };
        let _ = timeout(Duration::from_millis(500), flush).await;
    }

    /// Says whether there is anything to send.
    fn refill(&mut self, outbox: &Outbox) -> Result<bool> {
        let mut waiting = lock(&outbox.bytes);
        if waiting.len() > MAX_UNSENT {
            bail!("it has stopped reading");
        }
        if self.unsent.position() as usize == self.unsent.get_ref().len() {
            self.unsent = io::Cursor::new(std::mem::take(&mut *waiting));
        }
        Ok(!self.unsent.get_ref().is_empty())
    }
}
