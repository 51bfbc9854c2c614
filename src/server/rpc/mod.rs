//! The control API: JSON-RPC 2.0 with Snapcast's methods and some of our own. It knows no socket.

mod methods;
mod params;
mod snapcast;
pub mod upload;
pub mod view;

use std::fmt::Write;

use serde_json::{Value, json};

use self::methods::Call;
use self::params::{Failure, Params};
use super::control::Event;
use super::house::{Caller, House, Notice};

const MAX_BATCH: usize = 256;
/// Of a request that may carry an announcement, and of any other.
pub const MAX_LARGE_REQUEST: usize = upload::MAX_ANNOUNCEMENT * 3 / 2;
pub const MAX_REQUEST: usize = 64 << 10;
/// Values in a request. Each takes many times its bytes once it is parsed.
const MAX_VALUES: usize = MAX_REQUEST / 2;

/// Home Assistant's client decodes each read by itself, so a character must never be cut in two.
fn in_ascii(message: &Value) -> String {
    let mut text = String::new();
    for letter in message.to_string().chars() {
        match letter.is_ascii() {
            true => text.push(letter),
            false => (letter.encode_utf16(&mut [0; 2]).iter())
                .for_each(|unit| write!(text, "\\u{unit:04x}").expect("a string takes all")),
        }
    }
    text
}

fn failed(id: &Value, why: &Failure) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "error": {"code": why.code(), "message": why.to_string()}})
}

/// The answer to a message that is not read at all.
pub fn refusal(why: &'static str) -> String {
    in_ascii(&failed(&Value::Null, &Failure::Request(why)))
}

/// `None` for a request without an id, which wants no answer.
fn answer_one(house: &House, caller: Option<Caller>, request: &Value) -> Option<Value> {
    let id = &request["id"];
    let is_sound = request["jsonrpc"] == "2.0" && !id.is_object() && !id.is_array();
    let Some(method) = request["method"].as_str().filter(|_| is_sound) else {
        return Some(failed(
            id,
            &Failure::Request("it needs \"jsonrpc\": \"2.0\", a method and a plain id"),
        ));
    };
    let params = Params(&request["params"]);
    let answer = Call {
        house,
        caller,
        params,
    }
    .answer(method);
    request.get("id").map(|id| match answer {
        Ok(result) => json!({"jsonrpc": "2.0", "id": id, "result": result}),
        Err(why) => failed(id, &why),
    })
}

/// For one request or a batch. It may take seconds, if there is an announcement to decode.
pub fn answer(house: &House, caller: Option<Caller>, message: &[u8]) -> Option<String> {
    if message.iter().filter(|byte| b",[{".contains(byte)).count() > MAX_VALUES {
        return Some(refusal("it has too many values"));
    }
    let answer = match serde_json::from_slice(message) {
        Err(why) => failed(&Value::Null, &Failure::Parse(why)),
        Ok(Value::Array(batch)) if !(1..=MAX_BATCH).contains(&batch.len()) => {
            return Some(refusal("a batch has 1 to 256 requests"));
        }
        Ok(Value::Array(batch)) => {
            let answers = Vec::from_iter(
                batch
                    .iter()
                    .filter_map(|own| answer_one(house, caller, own)),
            );
            (!answers.is_empty()).then_some(answers)?.into()
        }
        Ok(request) => answer_one(house, caller, &request)?,
    };
    Some(in_ascii(&answer))
}

/// `None` for the controller whose command it was, which has had its answer.
pub fn notification(notice: &Notice, to: Caller) -> Option<String> {
    let is_in_answer = !matches!(
        notice.event,
        Event::SourceStatus(_) | Event::SourceProgress(_)
    );
    if notice.caller == Some(to) && is_in_answer {
        return None;
    }
    let (method, params) = snapcast::notification(&notice.model, &notice.event).ok()?;
    Some(in_ascii(
        &json!({"jsonrpc": "2.0", "method": method, "params": params}),
    ))
}
