//! The data connection, which only ever leads to the control connection's own peer.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::Stream;
use super::engine::Reply;

const CONNECT_DEADLINE: Duration = Duration::from_secs(20);
const IDLE_DEADLINE: Duration = Duration::from_secs(120);

/// How long the rest of a refused file is read and thrown away, so that its sender gets as far as
/// reading the reply.
const DISCARD_FOR: Duration = Duration::from_secs(10);

/// How the next data connection comes about.
pub(super) enum Route {
    Passive(TcpListener),
    Active(SocketAddr),
}

impl Route {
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

    /// The error is the reply that says why there is no connection.
    pub async fn open(
        self,
        local: IpAddr,
        peer: IpAddr,
        tls: Option<&TlsAcceptor>,
    ) -> Result<Box<dyn Stream>, Reply> {
        let stream =
            timeout(CONNECT_DEADLINE, self.connect(local, peer)).await.ok().and_then(Result::ok);
        let stream =
            stream.ok_or_else(|| Reply::new(425, "The data connection could not be made"))?;
        let Some(tls) = tls else { return Ok(Box::new(stream)) };
        match timeout(CONNECT_DEADLINE, tls.accept(stream)).await {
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

/// The address of `PORT h,h,h,h,p,p`.
pub(super) fn parse_port(argument: &str) -> Option<SocketAddr> {
    let numbers: Vec<u8> =
        argument.split(',').map(|number| number.trim().parse().ok()).collect::<Option<_>>()?;
    let [a, b, c, d, high, low] = numbers[..] else { return None };
    Some(([a, b, c, d], u16::from_be_bytes([high, low])).into())
}

/// The address of `EPRT |family|host|port|` (RFC 2428).
pub(super) fn parse_eprt(argument: &str) -> Option<SocketAddr> {
    let fields: Vec<_> = argument.split(argument.chars().next()?).collect();
    let [_, _, host, port, _] = fields[..] else { return None };
    Some(SocketAddr::new(host.parse::<IpAddr>().ok()?.to_canonical(), port.parse().ok()?))
}

/// However the client's side ends, the engine sees the end of a file, and judges it by its content.
pub(super) async fn upload(mut client: Box<dyn Stream>, mut engine: TcpStream) {
    let is_refused = pump(&mut client, &mut engine).await.is_err();
    drop(engine);
    if is_refused {
        let _ = timeout(DISCARD_FOR, tokio::io::copy(&mut client, &mut tokio::io::sink())).await;
    }
    let _ = timeout(DISCARD_FOR, client.shutdown()).await;
}

pub(super) async fn download(mut engine: TcpStream, mut client: Box<dyn Stream>) {
    let _ = timeout(IDLE_DEADLINE, pump(&mut engine, &mut client)).await;
    let _ = timeout(DISCARD_FOR, client.shutdown()).await;
}

/// Copies until `from` ends, fails or falls silent. An error is `to`'s.
async fn pump(from: &mut impl Stream, to: &mut impl Stream) -> io::Result<()> {
    let mut buffer = vec![0; 128 << 10];
    while let Ok(Ok(count @ 1..)) = timeout(IDLE_DEADLINE, from.read(&mut buffer)).await {
        to.write_all(&buffer[..count]).await?;
    }
    Ok(())
}
