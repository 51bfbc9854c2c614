//! How the `audiosync` command sends one request to a server, with nothing but the house's key.
//!
//! Each end sends 16 random bytes, the client after [`MARK`]. From those and the key, each direction
//! gets a key of its own for ChaCha20-Poly1305. Then the request and the answer each go as a sealed
//! length and a sealed body. So neither can be read, forged or played again.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use data_encoding::HEXLOWER;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, MAX_TAG_LEN, NONCE_LEN, Nonce, UnboundKey};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::group::wire::Key;
use crate::node::key_file;
use crate::server::rpc::MAX_LARGE_REQUEST;

/// Neither HTTP nor TLS begins with it.
pub const MARK: u8 = 0xa5;
const SALT: usize = 16;
const HEAD: usize = size_of::<u32>() + MAX_TAG_LEN;
/// Until a client has shown that it has the key, and for all the rest.
const GREETING: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(120);

/// For one message.
struct Seal(LessSafeKey);

impl Seal {
    /// Those of the request and of the answer.
    fn pair(key: &Key, client: [u8; SALT], server: [u8; SALT]) -> [Self; 2] {
        let salts = HEXLOWER.encode(&[client, server].concat());
        ["request", "answer"].map(|direction| {
            let key = key.derive(&format!("line {direction} {salts}"));
            Self(LessSafeKey::new(
                UnboundKey::new(&CHACHA20_POLY1305, &key).expect("it has the length"),
            ))
        })
    }

    fn nonce(part: u8) -> Nonce {
        Nonce::assume_unique_for_key([part; NONCE_LEN])
    }

    fn close(self, body: &[u8]) -> Vec<u8> {
        let length = (body.len() as u32).to_be_bytes();
        let sealed = |(part, bytes): (u8, &[u8])| {
            let mut bytes = bytes.to_vec();
            let done = self
                .0
                .seal_in_place_append_tag(Self::nonce(part), Aad::empty(), &mut bytes);
            done.expect("it is not too long");
            bytes
        };
        [(0, &length[..]), (1, body)].map(sealed).concat()
    }

    /// Room for the sealed body.
    fn room(&self, mut head: [u8; HEAD]) -> Option<Vec<u8>> {
        let length = self
            .0
            .open_in_place(Self::nonce(0), Aad::empty(), &mut head)
            .ok()?;
        let length = u32::from_be_bytes(length.try_into().ok()?) as usize;
        (length <= MAX_LARGE_REQUEST).then(|| vec![0; length + MAX_TAG_LEN])
    }

    fn open(&self, mut body: Vec<u8>) -> Option<Vec<u8>> {
        let length = self
            .0
            .open_in_place(Self::nonce(1), Aad::empty(), &mut body)
            .ok()?
            .len();
        body.truncate(length);
        Some(body)
    }
}

/// The server's end. `wait_for_room` is told the size of the request before that is read.
pub async fn attend<Room>(
    mut connection: tokio::net::TcpStream,
    key: &Key,
    wait_for_room: impl AsyncFnOnce(usize) -> Room,
    answer: impl AsyncFnOnce(Vec<u8>) -> Option<String>,
) -> Option<()> {
    let greet = async {
        let mut greeting = [0; 1 + SALT];
        connection.read_exact(&mut greeting).await.ok()?;
        let salt = key_file::random().ok()?;
        connection.write_all(&salt).await.ok()?;
        let [request, reply] = Seal::pair(key, *greeting.last_chunk()?, salt);
        let mut head = [0; HEAD];
        connection.read_exact(&mut head).await.ok()?;
        Some((request.room(head)?, request, reply))
    };
    let (mut body, request, reply) = tokio::time::timeout(GREETING, greet).await.ok()??;
    let rest = async {
        let _room = wait_for_room(body.len()).await;
        connection.read_exact(&mut body).await.ok()?;
        let text = answer(request.open(body)?).await?;
        connection
            .write_all(&reply.close(text.as_bytes()))
            .await
            .ok()
    };
    tokio::time::timeout(PATIENCE, rest).await.ok()?
}

pub struct Client {
    pub server: SocketAddr,
    pub key: Key,
}

impl Client {
    fn exchange(&self, request: &[u8]) -> Result<Vec<u8>> {
        const FORGED: &str = "its answer is not from this house";
        let mut connection = TcpStream::connect_timeout(&self.server, GREETING)?;
        connection.set_nodelay(true)?;
        connection.set_read_timeout(Some(GREETING))?;
        connection.set_write_timeout(Some(PATIENCE))?;
        let own: [u8; SALT] = key_file::random()?;
        connection.write_all(&[&[MARK][..], &own].concat())?;
        let mut theirs = [0; SALT];
        connection.read_exact(&mut theirs)?;
        let [seal, reply] = Seal::pair(&self.key, own, theirs);
        connection.write_all(&seal.close(request))?;
        connection.set_read_timeout(Some(PATIENCE))?;
        let mut head = [0; HEAD];
        connection.read_exact(&mut head)?;
        let mut body = reply.room(head).context(FORGED)?;
        connection.read_exact(&mut body)?;
        reply.open(body).context(FORGED)
    }

    /// Returns the result of one method of the control API.
    pub fn call(&self, method: &str, params: Value) -> Result<Value> {
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        let answer = self
            .exchange(request.to_string().as_bytes())
            .with_context(|| {
                format!(
                    "cannot talk to the server at {}; let that TCP port through the firewall",
                    self.server
                )
            })?;
        let mut answer: Value = serde_json::from_slice(&answer)?;
        if let Some(why) = answer["error"]["message"].as_str() {
            bail!("{}", why.replace(char::is_control, " "));
        }
        Ok(answer["result"].take())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_opens_only_with_its_key_its_direction_and_its_salts() {
        let pair = |key: &[u8], salt: u8| Seal::pair(&Key(key.to_vec()), [1; SALT], [salt; SALT]);
        let [seal, _] = pair(b"ours", 2);
        let sealed = seal.close(b"volume");
        assert!(!sealed.windows(6).any(|own| own == b"volume"));
        let opened = |seal: &Seal, bytes: &[u8]| {
            let (head, body) = bytes.split_first_chunk()?;
            (seal.room(*head)?.len() == body.len()).then(|| seal.open(body.to_vec()))?
        };
        let [request, answer] = pair(b"ours", 2);
        assert_eq!(opened(&request, &sealed).unwrap(), b"volume");
        for other in [&answer, &pair(b"theirs", 2)[0], &pair(b"ours", 3)[0]] {
            assert_eq!(opened(other, &sealed), None);
        }
        for place in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[place] ^= 1;
            assert_eq!(opened(&request, &changed), None);
        }
    }
}
