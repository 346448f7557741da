//! A TCP relay that can take its server away. moto can't be restarted: it would forget its objects.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use outrigger_service::lock;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Passage {
    Open,
    /// Each connection is cut at its next byte.
    Cut,
    /// Requests arrive, and the connection is cut in place of the reply.
    RepliesLost,
    /// Nothing moves, and nothing is closed.
    Frozen,
}

#[derive(Clone)]
pub struct Gate {
    pub addr: SocketAddr,
    passage: Arc<(Mutex<Passage>, Condvar)>,
}

impl Gate {
    pub fn before(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let passage = Arc::new((Mutex::new(Passage::Open), Condvar::new()));
        let gate = Self { addr: listener.local_addr().unwrap(), passage };
        let relay = gate.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let (relay, server) = (relay.clone(), TcpStream::connect(server).unwrap());
                thread::spawn(move || {
                    thread::scope(|scope| {
                        scope.spawn(|| relay.carry(&client, &server, false));
                        relay.carry(&server, &client, true);
                    });
                });
            }
        });
        gate
    }

    pub fn set(&self, passage: Passage) {
        *lock(&self.passage.0) = passage;
        self.passage.1.notify_all();
    }

    fn carry(&self, mut from: &TcpStream, mut to: &TcpStream, is_reply: bool) {
        let _ = to.set_nodelay(true);
        let (passage, changed) = &*self.passage;
        let mut buffer = vec![0; 32 << 10];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let now = *changed.wait_while(lock(passage), |it| *it == Passage::Frozen).unwrap();
            let is_cut = now == Passage::Cut || (now == Passage::RepliesLost && is_reply);
            if is_cut || to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        for stream in [from, to] {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}
