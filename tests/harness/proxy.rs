//! A TCP proxy on loopback, which can record, stall and cut its connections.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

pub struct Proxy {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// The bytes that the clients have sent, and the bytes that the server has sent.
    recorded: Option<[Vec<u8>; 2]>,
    is_stalled: bool,
    is_stopped: bool,
    sockets: Vec<TcpStream>,
}

impl Proxy {
    pub fn to(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        let state = proxy.state.clone();
        thread::spawn(move || {
            for client in
                listener.incoming().flatten().take_while(|_| !state.lock().unwrap().is_stopped)
            {
                let Ok(upstream) = TcpStream::connect(server) else { continue };
                for (direction, from, to) in [(0, &client, &upstream), (1, &upstream, &client)] {
                    let (from, to, state) =
                        (from.try_clone().unwrap(), to.try_clone().unwrap(), state.clone());
                    to.set_nodelay(true).unwrap();
                    state.lock().unwrap().sockets.push(from.try_clone().unwrap());
                    thread::spawn(move || forward(direction, from, to, &state));
                }
            }
        });
        proxy
    }

    pub fn recording(server: SocketAddr) -> Self {
        let proxy = Self::to(server);
        proxy.state.lock().unwrap().recorded = Some(Default::default());
        proxy
    }

    pub fn sent_by_clients(&self) -> Vec<u8> {
        self.state.lock().unwrap().recorded.as_ref().unwrap()[0].clone()
    }

    pub fn sent_by_server(&self) -> Vec<u8> {
        self.state.lock().unwrap().recorded.as_ref().unwrap()[1].clone()
    }

    /// While the proxy is stalled, connections stay open and no data is forwarded.
    pub fn stall(&self, is_stalled: bool) {
        self.state.lock().unwrap().is_stalled = is_stalled;
    }

    pub fn cut(&self) {
        self.state
            .lock()
            .unwrap()
            .sockets
            .drain(..)
            .for_each(|socket| _ = socket.shutdown(Shutdown::Both));
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.lock().unwrap().is_stopped = true;
        self.stall(false);
        self.cut();
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(self.address);
    }
}

fn forward(direction: usize, mut from: TcpStream, mut to: TcpStream, state: &Mutex<State>) {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let length = from.read(&mut buffer).unwrap_or(0);
        while state.lock().unwrap().is_stalled {
            thread::sleep(Duration::from_millis(10));
        }
        if let Some(recorded) = &mut state.lock().unwrap().recorded {
            recorded[direction].extend(&buffer[..length]);
        }
        if length == 0 || to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
    state.lock().unwrap().sockets.retain(|socket| socket.peer_addr().is_ok());
}
