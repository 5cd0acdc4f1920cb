//! A UDP relay on loopback that loses, doubles and reorders datagrams, both ways.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use em_codec::radius::{Packet, PacketBuilder, STANDARD_SECRET};
use fastrand::Rng;

const FATES: [&str; 3] = ["datagrams lost", "datagrams doubled", "datagrams reordered"];

/// One datagram in so many meets each fate.
const ODDS: usize = 50;

/// It stops when this is dropped.
pub struct Weather {
    pub address: SocketAddr,
    counts: Arc<[AtomicU64; 3]>,
}

impl Weather {
    /// With `acknowledges_early` it answers each request itself and then passes it on unharmed,
    /// which is what a server would do if it acknowledged before its commit.
    pub fn before(server: SocketAddr, seed: u64, acknowledges_early: bool) -> Self {
        let front = socket();
        let weather = Self { address: front.local_addr().unwrap(), counts: Arc::default() };
        let counts = Arc::downgrade(&weather.counts);
        std::thread::spawn(move || {
            relay(&front, server, Rng::with_seed(seed), acknowledges_early, &counts)
        });
        weather
    }

    pub fn counts(&self) -> impl Iterator<Item = (&'static str, u64)> {
        FATES.into_iter().zip(self.counts.iter().map(|count| count.load(Ordering::Relaxed)))
    }
}

fn socket() -> Arc<UdpSocket> {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_nonblocking(true).unwrap();
    Arc::new(socket)
}

fn relay(
    front: &Arc<UdpSocket>,
    server: SocketAddr,
    mut rng: Rng,
    acknowledges_early: bool,
    counts: &Weak<[AtomicU64; 3]>,
) {
    let (mut backs, mut held, mut buffer) = (HashMap::new(), Vec::new(), [0; 4096]);
    while let Some(counts) = counts.upgrade() {
        let mut arrived = Vec::new();
        while let Ok((length, client)) = front.recv_from(&mut buffer) {
            if acknowledges_early {
                let answer = PacketBuilder::response_to(&Packet::parse(&buffer[..length]).unwrap());
                front.send_to(&answer.sign(STANDARD_SECRET), client).unwrap();
            }
            arrived.push((
                backs.entry(client).or_insert_with(socket).clone(),
                server,
                buffer[..length].to_vec(),
            ));
        }
        for (client, back) in &backs {
            while let Ok(length) = back.recv(&mut buffer) {
                arrived.push((front.clone(), *client, buffer[..length].to_vec()));
            }
        }
        let now = Instant::now();
        for datagram in arrived {
            let fate = if acknowledges_early { ODDS } else { rng.usize(..ODDS) };
            counts.get(fate).map(|count| count.fetch_add(1, Ordering::Relaxed));
            let late = now + Duration::from_millis(rng.u64(5..300));
            match fate {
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
