//! Servers beside the gateway, which tell a test the moment at which something is under way.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread;

use serde_json::Value;

use crate::support::initiator::header;
use crate::support::{PATIENCE, api};

/// Leads to the gateway.
pub const RELAY: &str = "127.0.0.1:8081";
/// Takes webhooks.
pub const INITIATOR: &str = "127.0.0.1:8082";

#[derive(Default)]
pub struct Witness {
    /// What a request's first line is to hold, and whom to tell.
    trap: Mutex<Option<(&'static str, Sender<()>)>>,
    /// The states that each push was said to have ended in, by the webhooks that were answered.
    pub told: Mutex<HashMap<String, Vec<Value>>>,
}

pub struct Trap(Receiver<()>);

impl Trap {
    #[track_caller]
    pub fn wait(self) {
        self.0.recv_timeout(PATIENCE).expect("no such request came");
    }
}

impl Witness {
    pub fn start() -> Arc<Self> {
        let this = Arc::new(Self::default());
        this.serve(RELAY, Self::relay);
        this.serve(INITIATOR, Self::take_webhook);
        this
    }

    /// For the next request to either server that has `text` in its first line.
    pub fn watch_for(&self, text: &'static str) -> Trap {
        let (tell, told) = mpsc::channel();
        *self.trap.lock().unwrap() = Some((text, tell));
        Trap(told)
    }

    fn springs(&self, request: &str) -> bool {
        let line = request.lines().next().unwrap_or_default();
        let trap = self.trap.lock().unwrap().take_if(|(text, _)| line.contains(*text));
        trap.is_some_and(|(_, tell)| tell.send(()).is_ok())
    }

    fn serve(self: &Arc<Self>, address: &str, handle: fn(&Self, TcpStream) -> io::Result<()>) {
        let (listener, this) = (TcpListener::bind(address).unwrap(), Arc::clone(self));
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let this = Arc::clone(&this);
                // The other end may be killed at any time.
                thread::spawn(move || handle(&this, stream));
            }
        });
    }

    fn relay(&self, client: TcpStream) -> io::Result<()> {
        let (gateway, mut buffer) = (TcpStream::connect(api::ADDRESS)?, [0; 16 << 10]);
        thread::scope(|scope| {
            scope.spawn(|| {
                let _ = io::copy(&mut &gateway, &mut &client);
                client.shutdown(Shutdown::Both)
            });
            while let Ok(len @ 1..) = (&client).read(&mut buffer)
                && (&gateway).write_all(&buffer[..len]).is_ok()
            {
                self.springs(&String::from_utf8_lossy(&buffer[..len]));
            }
            gateway.shutdown(Shutdown::Both)
        })
    }

    /// One that was watched for is not answered, and so must come again.
    fn take_webhook(&self, stream: TcpStream) -> io::Result<()> {
        let (mut reader, mut head) = (BufReader::new(&stream), String::new());
        while reader.read_line(&mut head)? > 2 {}
        let mut body =
            vec![0; header(&head, "content-length").map_or(0, |len| len.parse().unwrap_or(0))];
        reader.read_exact(&mut body)?;
        let push: Value = serde_json::from_slice(&body)?;
        if self.springs(&head) {
            return io::copy(&mut reader, &mut io::sink()).map(drop);
        }
        let id = push["push_id"].as_str().unwrap().into();
        self.told.lock().unwrap().entry(id).or_default().push(push["state"].clone());
        (&stream).write_all(b"HTTP/1.0 204 -\r\n\r\n")
    }
}
