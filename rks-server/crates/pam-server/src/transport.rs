//! Sockets and message framing for Diameter and COPS, over TCP or SCTP's one-to-one sockets.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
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

use crate::util::lock;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// The connection is closed if more than this many bytes are waiting to be sent.
const MAX_UNSENT_BYTES: usize = 8 << 20;

/// The sockets on which Diameter peers connect, one for each configured transport.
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
                format!("cannot listen for Diameter on {address} (set [pam] listen, or stop the program that uses the port)")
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

    pub(crate) fn into_sockets(self) -> io::Result<Vec<TcpListener>> {
        self.0.into_iter().map(TcpListener::from_std).collect()
    }
}

/// A one-to-one SCTP socket supports the same system calls as a TCP socket, so Tokio's TCP types
/// serve for both.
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

pub(crate) async fn connect(address: SocketAddr, transport: Transport) -> Result<TcpStream> {
    let socket = TcpSocket::from_std_stream(open(address, transport)?.into());
    Ok(timeout(CONNECT_TIMEOUT, socket.connect(address)).await.context("no answer in 5 s")??)
}

/// The position of the message length in a protocol's header, and the largest length allowed.
#[derive(Clone, Copy)]
pub(crate) struct LengthField {
    offset: usize,
    width: usize,
    max: usize,
}

pub(crate) const DIAMETER: LengthField =
    LengthField { offset: 1, width: 3, max: pam::diameter::MAX_LEN };
pub(crate) const COPS: LengthField = LengthField { offset: 4, width: 4, max: pam::cops::MAX_LEN };

/// A connection that carries whole messages. It writes its send buffer to the socket only while
/// `receive` or `close` is being awaited.
pub(crate) struct MessageStream {
    frames: FramedRead<OwnedReadHalf, LengthDelimitedCodec>,
    writer: OwnedWriteHalf,
    unsent: io::Cursor<Vec<u8>>,
    pub send_buffer: Arc<SendBuffer>,
    pub local_address: SocketAddr,
}

/// Messages that are waiting to be sent. Those that are added during one write share the next
/// write.
#[derive(Default)]
pub(crate) struct SendBuffer {
    bytes: Mutex<Vec<u8>>,
    filled: Notify,
}

impl SendBuffer {
    pub fn push(&self, message: &[u8]) {
        let mut bytes = lock(&self.bytes);
        if bytes.len() <= MAX_UNSENT_BYTES {
            bytes.extend_from_slice(message);
        }
        self.filled.notify_one();
    }
}

impl MessageStream {
    pub fn new(stream: TcpStream, length: LengthField) -> io::Result<Self> {
        // The error is ignored, because SCTP does not have this option.
        let _ = stream.set_nodelay(true);
        let local_address = stream.local_addr()?;
        let (reader, writer) = stream.into_split();
        let mut codec = LengthDelimitedCodec::builder();
        codec
            .length_field_offset(length.offset)
            .length_field_length(length.width)
            .num_skip(0)
            .max_frame_length(length.max);
        Ok(Self {
            frames: codec.new_read(reader),
            writer,
            unsent: io::Cursor::default(),
            send_buffer: Arc::default(),
            local_address,
        })
    }

    pub fn send(&self, message: &[u8]) {
        self.send_buffer.push(message);
    }

    /// Receives the next message. This is cancellation safe.
    pub async fn receive(&mut self) -> Result<BytesMut> {
        loop {
            let is_sending = self.refill()?;
            tokio::select! {
                biased;
                written = self.writer.write_buf(&mut self.unsent), if is_sending => drop(written?),
                frame = self.frames.next() => {
                    return frame.context("the peer closed the connection")?.map_err(|error| match error.kind() {
                        io::ErrorKind::InvalidData => anyhow!("the peer sent a message of over 64 kB, or speaks another protocol"),
                        _ => error.into(),
                    });
                }
                () = self.send_buffer.filled.notified() => {}
            }
        }
    }

    /// Sends the remaining messages, if the peer reads them promptly, and closes the connection.
    pub async fn close(mut self) {
        let flush = async {
            while self.refill()? {
                self.writer.write_all_buf(&mut self.unsent).await?;
            }
            anyhow::Ok(self.writer.shutdown().await?)
        };
        let _ = timeout(Duration::from_millis(500), flush).await;
    }

    /// Takes the send buffer's contents once the previous write is complete. Returns whether there
    /// is anything to write.
    fn refill(&mut self) -> Result<bool> {
        let mut waiting = lock(&self.send_buffer.bytes);
        if waiting.len() > MAX_UNSENT_BYTES {
            bail!("the peer has stopped reading");
        }
        if self.unsent.position() as usize == self.unsent.get_ref().len() {
            self.unsent = io::Cursor::new(std::mem::take(&mut *waiting));
        }
        Ok(!self.unsent.get_ref().is_empty())
    }
}
