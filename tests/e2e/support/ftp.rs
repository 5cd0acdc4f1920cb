//! A server with FTP users, files to upload, and a raw FTP client.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use em_codec::EventMessage;
use em_codec::file::{FileFormat, FileHeader};

use crate::audit::SHORT_TIMERS;
use crate::harness::{Rks, TIMEOUT};

pub fn start(settings: &str) -> Rks {
    Rks::start(&config(settings))
}

pub fn config(settings: &str) -> String {
    let users = "[[ftp.user]]\nname = \"cms\"\npassword = \"right\"\n[[ftp.user]]\nname = \"mgc\"\npassword = \"other\"\nids = [13]";
    format!("{SHORT_TIMERS}[ftp]\nlisten = \"127.0.0.1:0\"\n{settings}\n{users}\n")
}

pub fn address(rks: &Rks) -> SocketAddr {
    rks.addresses["ftp"].as_str().unwrap().parse().unwrap()
}

/// Returns a PacketCable 1.5 file with this sequence number, and the offset of each record.
pub fn file(sequence: u64, events: &[EventMessage]) -> (Vec<u8>, Vec<usize>) {
    let created = format!("2026070112{sequence:02}00.000").parse().unwrap();
    let mut header =
        FileHeader::new(FileFormat::PacketCable15, events[0].header.element_id, created);
    (header.event_count, header.sequence) = (events.len() as u64, sequence);
    let (mut bytes, mut starts) = (Vec::new(), Vec::new());
    header.encode(&mut bytes);
    for event in events {
        starts.push(bytes.len());
        header.format.encode(event, &mut bytes).unwrap();
    }
    (bytes, starts)
}

/// A raw FTP client, which sends only the commands that the test gives it.
pub struct Client(pub BufReader<TcpStream>);

impl Client {
    pub fn connect(rks: &Rks) -> Self {
        let stream = TcpStream::connect(address(rks)).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        let mut client = Self(BufReader::new(stream));
        assert!(client.reply().starts_with("220"));
        client
    }

    pub fn of(rks: &Rks, user: &str, password: &str) -> Self {
        let mut client = Self::connect(rks);
        assert!(client.log_in(user, password).starts_with("230"));
        client
    }

    pub fn log_in(&mut self, user: &str, password: &str) -> String {
        self.say(&format!("USER {user}"));
        self.say(&format!("PASS {password}"))
    }

    pub fn reply(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        line.trim_end().to_owned()
    }

    pub fn say(&mut self, command: &str) -> String {
        self.0.get_mut().write_all(format!("{command}\r\n").as_bytes()).unwrap();
        self.reply()
    }

    pub fn begin(&mut self, command: &str) -> TcpStream {
        let port: u16 = self.say("EPSV").split('|').nth(3).unwrap().parse().unwrap();
        let data = TcpStream::connect(("127.0.0.1", port)).unwrap();
        assert!(self.say(command).starts_with("150"));
        data
    }

    pub fn store(&mut self, name: &str, bytes: &[u8]) -> String {
        self.begin(&format!("STOR {name}")).write_all(bytes).unwrap();
        self.reply()
    }

    pub fn names(&mut self) -> String {
        let mut names = String::new();
        self.begin("NLST").read_to_string(&mut names).unwrap();
        assert!(self.reply().starts_with("226"));
        names
    }
}
