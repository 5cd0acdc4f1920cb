//! A UDP proxy on loopback that drops, duplicates and reorders datagrams in both directions.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use em_codec::radius::{Packet, PacketBuilder, STANDARD_SECRET};
use fastrand::Rng;

const IMPAIRMENTS: [&str; 3] = ["datagrams lost", "datagrams duplicated", "datagrams reordered"];

/// Each impairment affects one datagram in this many.
const ONE_IN: usize = 50;

/// The proxy's thread stops when this value is dropped.
pub struct LossyProxy {
    pub address: SocketAddr,
    counts: Arc<[AtomicU64; 3]>,
}

impl LossyProxy {
    /// With `acknowledges_early`, the proxy answers each request itself and then forwards the
    /// request intact. This imitates a server that acknowledges before it commits.
    pub fn to(server: SocketAddr, seed: u64, acknowledges_early: bool) -> Self {
        let listener = socket();
        let proxy = Self { address: listener.local_addr().unwrap(), counts: Arc::default() };
        let counts = Arc::downgrade(&proxy.counts);
        std::thread::spawn(move || {
            relay(&listener, server, Rng::with_seed(seed), acknowledges_early, &counts)
        });
        proxy
    }

    pub fn counts(&self) -> impl Iterator<Item = (&'static str, u64)> {
        IMPAIRMENTS.into_iter().zip(self.counts.iter().map(|count| count.load(Ordering::Relaxed)))
    }
}

fn socket() -> Arc<UdpSocket> {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_nonblocking(true).unwrap();
    Arc::new(socket)
}

fn relay(
    listener: &Arc<UdpSocket>,
    server: SocketAddr,
    mut rng: Rng,
    acknowledges_early: bool,
    counts: &Weak<[AtomicU64; 3]>,
) {
    let (mut upstreams, mut held, mut buffer) = (HashMap::new(), Vec::new(), [0; 4096]);
    while let Some(counts) = counts.upgrade() {
        let mut arrived = Vec::new();
        while let Ok((length, client)) = listener.recv_from(&mut buffer) {
            if acknowledges_early {
                let answer = PacketBuilder::response_to(&Packet::parse(&buffer[..length]).unwrap());
                listener.send_to(&answer.sign(STANDARD_SECRET), client).unwrap();
            }
            arrived.push((
                upstreams.entry(client).or_insert_with(socket).clone(),
                server,
                buffer[..length].to_vec(),
            ));
        }
        for (client, upstream) in &upstreams {
            while let Ok(length) = upstream.recv(&mut buffer) {
                arrived.push((listener.clone(), *client, buffer[..length].to_vec()));
            }
        }
        let now = Instant::now();
        for datagram in arrived {
            let impairment = if acknowledges_early { ONE_IN } else { rng.usize(..ONE_IN) };
            counts.get(impairment).map(|count| count.fetch_add(1, Ordering::Relaxed));
            let late = now + Duration::from_millis(rng.u64(5..300));
            match impairment {
                0 => {}
                1 => held.extend([(now, datagram.clone()), (late, datagram)]),
                2 => held.push((late, datagram)),
                _ => held.push((now, datagram)),
            }
        }
        for (_, (socket, to, bytes)) in held.extract_if(.., |(due, _)| *due <= now) {
            let _ = socket.send_to(&bytes, to);
        }
        std::thread::sleep(Duration::from_millis(2));
    }
}
