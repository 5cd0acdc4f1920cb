//! A UDP socket that receives and sends many datagrams in one system call, and replies from the
//! local address that received the request.

use std::cell::Cell;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use em_codec::radius::MAX_PACKET_LEN;
use nix::libc;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrStorage, cmsg_space,
    recvmmsg, sendmmsg, setsockopt, sockopt,
};
use socket2::{Domain, Type};
use tokio::io::Interest;
use tracing::{debug, warn};

/// The most datagrams that one system call receives or sends.
const DATAGRAMS_PER_CALL: usize = 64;

/// The fewest replies that are sent with generic segmentation offload (GSO). A packet capture on
/// this host shows a GSO batch as one packet, so GSO is used only under heavy traffic.
const MIN_GSO_BATCH: usize = 16;

/// The receive buffer holds about 6,000 small requests, in case the thread is delayed.
const BUFFER_BYTES: usize = 4 << 20;

/// The remote and local addresses of a datagram, as the socket reports them.
#[derive(Clone, Copy, Debug)]
pub(super) struct Route {
    pub peer: SocketAddr,
    pub local: SocketAddr,
}

impl Route {
    /// The sender's address. A dual-stack socket reports IPv4 addresses as IPv4-mapped IPv6
    /// addresses, which this converts back.
    pub fn sender(&self) -> IpAddr {
        self.peer.ip().to_canonical()
    }

    /// The local address, converted in the same way.
    pub fn server(&self) -> SocketAddr {
        (self.local.ip().to_canonical(), self.local.port()).into()
    }
}

/// Opens the listening sockets. A socket on `[::]` also receives IPv4, unless an IPv4 address is
/// listed with the same port.
pub fn bind_all(addresses: &[SocketAddr]) -> Result<Vec<std::net::UdpSocket>> {
    let open = |address: &SocketAddr| {
        let shares_port = |other: &SocketAddr| {
            other.is_ipv4() && other.port() == address.port() && other.port() != 0
        };
        bind(*address, addresses.iter().any(shares_port)).with_context(|| {
            format!("cannot listen for RADIUS on {address} (set [radius] listen, or stop the process that uses the port)")
        })
    };
    addresses.iter().map(open).collect()
}

fn bind(address: SocketAddr, is_v6_only: bool) -> io::Result<std::net::UdpSocket> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(is_v6_only)?;
        setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
    } else {
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
    }
    setsockopt(&socket, sockopt::RxqOvfl, &1)?;
    // Only a privileged process may exceed `net.core.rmem_max`.
    if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).is_err() {
        socket.set_recv_buffer_size(BUFFER_BYTES)?;
    }
    if socket.recv_buffer_size()? < BUFFER_BYTES {
        warn!(
            "the RADIUS socket's buffer is small; for heavy load, run: sysctl net.core.rmem_max={BUFFER_BYTES}"
        );
    }
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

pub(super) struct Socket {
    socket: tokio::net::UdpSocket,
    bound: SocketAddr,
    /// The last value read of the kernel's counter of dropped datagrams.
    dropped: Cell<u32>,
}

/// The datagrams of one read. Bytes beyond the first 4,096 are padding, and are discarded.
pub(super) struct Buffers {
    bytes: Vec<[u8; MAX_PACKET_LEN]>,
    filled: Vec<(usize, Option<Route>)>,
}

impl Default for Buffers {
    fn default() -> Self {
        Self {
            bytes: vec![[0; MAX_PACKET_LEN]; DATAGRAMS_PER_CALL],
            filled: Vec::with_capacity(DATAGRAMS_PER_CALL),
        }
    }
}

impl Buffers {
    /// Whether the read filled every buffer, so that more datagrams may be waiting.
    pub fn is_full(&self) -> bool {
        self.filled.len() == DATAGRAMS_PER_CALL
    }

    pub fn datagrams(&self) -> impl Iterator<Item = (&[u8], Route)> {
        let both = self.bytes.iter().zip(&self.filled);
        both.filter_map(|(bytes, (length, route))| Some((bytes.get(..*length)?, (*route)?)))
    }
}

impl Socket {
    pub fn new(socket: std::net::UdpSocket) -> io::Result<Self> {
        Ok(Self { bound: socket.local_addr()?, socket: socket.try_into()?, dropped: Cell::new(0) })
    }

    /// Waits for datagrams. Returns the number that the kernel has dropped since the last call.
    pub async fn receive(&self, buffers: &mut Buffers) -> io::Result<u32> {
        let before = self.dropped.get();
        buffers.filled.clear();
        while buffers.filled.is_empty() {
            self.socket.readable().await?;
            // A short read has emptied the socket. Reporting that to the runtime as `WouldBlock`
            // saves the system call that would otherwise find it out.
            let read = self.socket.try_io(Interest::READABLE, || {
                self.try_receive(buffers)?;
                if buffers.is_full() { Ok(()) } else { Err(ErrorKind::WouldBlock.into()) }
            });
            match read {
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                _ => {}
            }
        }
        Ok(self.dropped.get().wrapping_sub(before))
    }

    /// Sends replies from the local address `from`. A reply that cannot be sent is skipped, since
    /// its element will retransmit the request.
    pub async fn send(&self, from: IpAddr, replies: impl Iterator<Item = (&[u8], SocketAddr)>) {
        let mut replies: Vec<_> = replies.collect();
        replies.sort_by_key(|(_, peer)| *peer);
        let mut singles = Vec::new();
        let groups =
            replies.chunk_by(|(a, a_peer), (b, b_peer)| (a.len(), a_peer) == (b.len(), b_peer));
        for group in groups.flat_map(|group| group.chunks(DATAGRAMS_PER_CALL)) {
            if group.len() < MIN_GSO_BATCH || self.send_gso_batch(from, group).await.is_err() {
                singles.extend_from_slice(group);
            }
        }
        let mut left = &singles[..];
        while !left.is_empty() {
            let attempt = || self.try_send(from, &left[..left.len().min(DATAGRAMS_PER_CALL)], None);
            let sent = match self.socket.async_io(Interest::WRITABLE, attempt).await {
                Ok(count) => count.max(1),
                Err(error) if error.kind() == ErrorKind::Interrupted => 0,
                Err(error) => {
                    debug!("cannot send a reply: {error}");
                    1
                }
            };
            left = &left[sent..];
        }
    }

    /// Sends replies of equal length to one peer as a single buffer, which the kernel segments
    /// into datagrams. Some routes do not support GSO, such as routes through IPsec.
    async fn send_gso_batch(
        &self,
        from: IpAddr,
        replies: &[(&[u8], SocketAddr)],
    ) -> io::Result<usize> {
        let Some(&(first, peer)) = replies.first() else { return Ok(0) };
        let buffer = replies.iter().map(|(bytes, _)| *bytes).collect::<Vec<_>>().concat();
        let attempt = || self.try_send(from, &[(&buffer, peer)], Some(first.len() as u16));
        self.socket.async_io(Interest::WRITABLE, attempt).await
    }

    fn try_receive(&self, buffers: &mut Buffers) -> io::Result<()> {
        // The kernel shrinks each header's control length to what it used, so headers cannot be
        // reused.
        let mut headers = MultiHeaders::<SockaddrStorage>::preallocate(
            DATAGRAMS_PER_CALL,
            Some(nix::cmsg_space!(libc::in6_pktinfo, u32)),
        );
        let mut slices: Vec<_> =
            buffers.bytes.iter_mut().map(|bytes| [IoSliceMut::new(bytes)]).collect();
        for message in
            recvmmsg(self.socket.as_raw_fd(), &mut headers, &mut slices, MsgFlags::empty(), None)?
        {
            let mut local = self.bound;
            for control in message.cmsgs().into_iter().flatten() {
                match control {
                    ControlMessageOwned::Ipv4PacketInfo(info) => {
                        local.set_ip(Ipv4Addr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()).into());
                    }
                    ControlMessageOwned::Ipv6PacketInfo(info) => {
                        local.set_ip(Ipv6Addr::from(info.ipi6_addr.s6_addr).into());
                    }
                    ControlMessageOwned::RxqOvfl(dropped) => self.dropped.set(dropped),
                    _ => {}
                }
            }
            let peer = message.address.as_ref().and_then(to_std);
            buffers.filled.push((message.bytes, peer.map(|peer| Route { peer, local })));
        }
        Ok(())
    }

    fn try_send(
        &self,
        from: IpAddr,
        messages: &[(&[u8], SocketAddr)],
        segment_size: Option<u16>,
    ) -> io::Result<usize> {
        let (slices, peers): (Vec<_>, Vec<_>) = (messages.iter())
            .map(|(bytes, peer)| ([IoSlice::new(bytes)], Some(SockaddrStorage::from(*peer))))
            .unzip();
        let gso = segment_size.as_ref().map(ControlMessage::UdpGsoSegments);
        let send = |source: ControlMessage<'_>, space: usize| {
            let controls = Vec::from_iter(gso.into_iter().chain([source]));
            let space = vec![0; space + gso.map_or(0, |_| cmsg_space::<u16>())];
            let mut headers = MultiHeaders::preallocate(slices.len(), Some(space));
            let socket = self.socket.as_raw_fd();
            Ok(sendmmsg(socket, &mut headers, &slices, &peers, controls, MsgFlags::empty())?
                .count())
        };
        match from {
            IpAddr::V4(from) => {
                let address = libc::in_addr { s_addr: u32::from_ne_bytes(from.octets()) };
                let info =
                    libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: address, ipi_addr: address };
                send(ControlMessage::Ipv4PacketInfo(&info), cmsg_space::<libc::in_pktinfo>())
            }
            IpAddr::V6(from) => {
                let info = libc::in6_pktinfo {
                    ipi6_addr: libc::in6_addr { s6_addr: from.octets() },
                    ipi6_ifindex: 0,
                };
                send(ControlMessage::Ipv6PacketInfo(&info), cmsg_space::<libc::in6_pktinfo>())
            }
        }
    }
}

fn to_std(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|v4| SocketAddr::from(*v4));
    v4.or_else(|| address.as_sockaddr_in6().map(|v6| SocketAddr::from(*v6)))
}
