//! Opens data connections, and copies their bytes between the client and libunftp. A data
//! connection is only ever made with the address of the control connection's peer.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::reply::Reply;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);

/// How long the rest of a refused file is read and discarded, so that the client can finish sending
/// and read the reply.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);

/// A connection to the client, with or without TLS.
pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// How the next data connection will be opened: by the client (passive) or by the server (active).
pub(super) enum DataMode {
    Passive(TcpListener),
    Active(SocketAddr),
}

impl DataMode {
    /// Listens on a free port of the range.
    pub async fn listen(local: IpAddr, ports: RangeInclusive<u16>) -> Option<(Self, u16)> {
        let start = getrandom::u32().unwrap_or(0) as usize % ports.len().max(1);
        for port in ports.clone().cycle().skip(start).take(ports.len()) {
            if let Ok(listener) = TcpListener::bind((local, port)).await {
                let port = listener.local_addr().ok()?.port();
                return Some((Self::Passive(listener), port));
            }
        }
        None
    }

    /// Opens the data connection. The error is the reply that tells the client why that failed.
    pub async fn open(
        self,
        local: IpAddr,
        peer: IpAddr,
        tls: Option<&TlsAcceptor>,
    ) -> Result<Box<dyn Stream>, Reply> {
        let stream =
            timeout(CONNECT_TIMEOUT, self.connect(local, peer)).await.ok().and_then(Result::ok);
        let stream =
            stream.ok_or_else(|| Reply::new(425, "The data connection could not be made"))?;
        let Some(tls) = tls else { return Ok(Box::new(stream)) };
        match timeout(CONNECT_TIMEOUT, tls.accept(stream)).await {
            Ok(Ok(secured)) => Ok(Box::new(secured)),
            _ => Err(Reply::new(425, "The TLS handshake on the data connection failed")),
        }
    }

    async fn connect(self, local: IpAddr, peer: IpAddr) -> io::Result<TcpStream> {
        match self {
            Self::Passive(listener) => loop {
                let (stream, from) = listener.accept().await?;
                if from.ip().to_canonical() == peer {
                    return Ok(stream);
                }
            },
            Self::Active(address) => {
                let socket =
                    if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
                socket.bind((local, 0).into())?;
                socket.connect(address).await
            }
        }
    }
}

/// Parses the address of `PORT h,h,h,h,p,p`.
pub(super) fn parse_port(argument: &str) -> Option<SocketAddr> {
    let numbers: Vec<u8> =
        argument.split(',').map(|number| number.trim().parse().ok()).collect::<Option<_>>()?;
    let [a, b, c, d, high, low] = numbers[..] else { return None };
    Some(([a, b, c, d], u16::from_be_bytes([high, low])).into())
}

/// Parses the address of `EPRT |family|host|port|` (RFC 2428).
pub(super) fn parse_eprt(argument: &str) -> Option<SocketAddr> {
    let fields: Vec<_> = argument.split(argument.chars().next()?).collect();
    let [_, _, host, port, _] = fields[..] else { return None };
    Some(SocketAddr::new(host.parse::<IpAddr>().ok()?.to_canonical(), port.parse().ok()?))
}

/// Copies a file to libunftp. However the client's connection ends, libunftp sees a normal end of
/// file, so truncation is detected from the content of the file.
pub(super) async fn upload(mut client: Box<dyn Stream>, mut upstream: TcpStream) {
    let is_refused = copy_until_idle(&mut client, &mut upstream).await.is_err();
    drop(upstream);
    if is_refused {
        let _ = timeout(DRAIN_TIMEOUT, tokio::io::copy(&mut client, &mut tokio::io::sink())).await;
    }
    let _ = timeout(DRAIN_TIMEOUT, client.shutdown()).await;
}

pub(super) async fn download(mut upstream: TcpStream, mut client: Box<dyn Stream>) {
    let _ = timeout(IDLE_TIMEOUT, copy_until_idle(&mut upstream, &mut client)).await;
    let _ = timeout(DRAIN_TIMEOUT, client.shutdown()).await;
}

/// Copies until `from` ends, fails or times out. Only a failure to write to `to` is an error.
async fn copy_until_idle(from: &mut impl Stream, to: &mut impl Stream) -> io::Result<()> {
    let mut buffer = vec![0; 128 << 10];
    while let Ok(Ok(count @ 1..)) = timeout(IDLE_TIMEOUT, from.read(&mut buffer)).await {
        to.write_all(&buffer[..count]).await?;
    }
    Ok(())
}
