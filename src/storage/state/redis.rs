//! The store in Redis. Each operation is one script on one key, so it is atomic and fits a cluster.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::ThreadId;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use redis::{Cmd, Pipeline, RedisError, Value};

use super::topology::{Connection, Topology};
use super::{Answer, Command, Operation, fault};
use crate::base::clock::Time;
use crate::base::error::Result;
use crate::base::text::to_hex;
use crate::config::StoreSettings;
use crate::crypto::keys::MasterKey;

pub struct Redis {
    topology: Topology,
    connections: Mutex<HashMap<ThreadId, Arc<ThreadConnection>>>,
    prefix: String,
    /// A mark of the master key.
    owner: String,
    timeout: Duration,
    replicas: u32,
}

/// Each thread has its own connection: waking another thread for each answer costs more than the call.
#[derive(Default)]
struct ThreadConnection {
    connection: ArcSwapOption<Connection>,
    connecting: tokio::sync::Mutex<()>,
}

impl Redis {
    /// Does not connect yet, so that a gateway can start while Redis is down.
    pub fn new(settings: &StoreSettings, home: &Path, master: &MasterKey) -> Result<Self, String> {
        Ok(Self {
            topology: Topology::read(settings, home)?,
            connections: Mutex::default(),
            prefix: settings.prefix.clone(),
            owner: to_hex(master.derive(&["store-owner"]).as_ref()),
            timeout: settings.timeout.0.to_std().unwrap_or_default(),
            replicas: settings.replicas,
        })
    }

    pub async fn run(&self, commands: &[Command], now: Time) -> Result<Vec<Answer>> {
        let mut pipeline = Pipeline::with_capacity(commands.len());
        for command in commands {
            pipeline.add_command(self.redis_command(command, now));
        }
        // A count that a failover loses admits no one.
        let may_be_lost = |command: &Command| {
            matches!(command.operation, Operation::Get | Operation::Count(..) | Operation::Tally(..))
        };
        let must_last = !commands.iter().all(may_be_lost);
        let own = Arc::clone(
            self.connections
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .entry(std::thread::current().id())
                .or_default(),
        );
        let answer = tokio::time::timeout(self.timeout, self.send(&own, &pipeline, must_last)).await;
        answer.unwrap_or_else(|_| {
            own.connection.store(None);
            Err(fault(format_args!("Redis did not answer within {:?}", self.timeout)))
        })
    }

    fn redis_command(&self, Command { key, operation }: &Command, now: Time) -> Cmd {
        let mut redis_command = Cmd::with_capacity(9, USUAL_COMMAND);
        let script = match operation {
            Operation::Get => script!("return value"),
            Operation::Take => script!("redis.call('DEL', KEYS[1]) return value"),
            Operation::Put(..) => script!("put(ARGV[3]) return ''"),
            Operation::Add(..) => script!("if value then return false end put(ARGV[3]) return ''"),
            Operation::Swap(..) => {
                script!(
                    "if value ~= ARGV[4] and value ~= ARGV[3] then return false end put(ARGV[3]) return ''"
                )
            }
            Operation::Append(..) => script!(
                "if value and tonumber(found[2]) > tonumber(ARGV[2]) then ARGV[2] = found[2] end \
                 local has = value and string.find(value, ARGV[3], 1, true) \
                 put(has and value or string.sub((value or '') .. ARGV[3], -ARGV[4])) return ''"
            ),
            Operation::Count(..) | Operation::Tally(..) => script!(
                "if value then return string.format('%d', redis.call('HINCRBY', KEYS[1], 'v', ARGV[3])) end \
                 put(ARGV[3]) return ARGV[3]"
            ),
        };
        let name = [&self.prefix, ":", &to_hex(key)].concat();
        redis_command.arg("EVAL").arg(script).arg("1").arg(name).arg(now.timestamp_millis());
        match operation {
            Operation::Get | Operation::Take => &mut redis_command,
            Operation::Put(value, expires) | Operation::Add(value, expires) => {
                redis_command.arg(expires.timestamp_millis()).arg(value)
            }
            Operation::Swap(old, new, expires) => {
                redis_command.arg(expires.timestamp_millis()).arg(new).arg(old)
            }
            Operation::Append(item, expires) => {
                redis_command.arg(expires.timestamp_millis()).arg(item.as_slice()).arg(super::INDEX_BYTES)
            }
            Operation::Count(step, expires) | Operation::Tally(step, expires) => {
                redis_command.arg(expires.timestamp_millis()).arg(step)
            }
        };
        redis_command
    }

    /// A kept connection may have died unnoticed, so it earns a second try. If the first try did
    /// arrive, a swap is recognised by its new value; an add or take finds it done, which admits no one;
    /// a put is as if made a moment later; a count errs by one step until it expires.
    async fn send(
        &self,
        own: &ThreadConnection,
        pipeline: &Pipeline,
        must_last: bool,
    ) -> Result<Vec<Answer>> {
        let mut may_retry = own.connection.load().is_some();
        loop {
            let connection = match own.connection.load_full() {
                Some(connection) => connection,
                None => Box::pin(self.connect(own)).await?,
            };
            let attempt = async {
                let answer = connection.send_all(pipeline).await?;
                let copies = if must_last && self.replicas > 0 {
                    let wait_millis = self.timeout.as_millis() as u64 / 2;
                    Box::pin(connection.send(redis::cmd("WAIT").arg(self.replicas).arg(wait_millis))).await?
                } else {
                    self.replicas
                };
                Ok::<_, RedisError>((answer, copies))
            };
            let problem = match attempt.await {
                Ok((answer, copies)) if copies >= self.replicas => return Ok(answer),
                Ok((_, copies)) => {
                    may_retry = false;
                    format!("only {copies} of {} replicas confirmed a write", self.replicas)
                }
                Err(error) => error.to_string(),
            };
            // Sentinel may name another master by now.
            own.connection.compare_and_swap(&Some(connection), None);
            if !may_retry {
                return Err(fault(format_args!("Redis: {problem}")));
            }
            may_retry = false;
        }
    }

    async fn connect(&self, own: &ThreadConnection) -> Result<Arc<Connection>> {
        let _connecting = own.connecting.lock().await;
        if let Some(connection) = own.connection.load_full() {
            return Ok(connection);
        }
        let failed = |error: RedisError| fault(format_args!("Redis: {error}"));
        let connection = Arc::new(self.topology.connect(self.timeout).await.map_err(failed)?);
        if may_evict(&connection.send(redis::cmd("INFO").arg("memory")).await.map_err(failed)?) {
            return Err(fault(
                "Redis may evict keys, which would allow replays; set maxmemory-policy to noeviction",
            ));
        }
        // Writes only the first time: a full Redis must still let sessions be read and ended. Formats 1
        // and 2 are taken over, which shuts out the nodes that could not read our records.
        let mark = |version: u32| format!("{version}:{}", self.owner);
        let ours = mark(VERSION);
        let mut claim = redis::cmd("EVAL");
        claim.arg(
            "local found = redis.call('GET', KEYS[1]) \
             if found and found ~= ARGV[2] and found ~= ARGV[3] then return found end \
             redis.call('SET', KEYS[1], ARGV[1]) return ARGV[1]",
        );
        claim.arg(1).arg(format!("{}:owner", self.prefix)).arg(&ours).arg(mark(1)).arg(mark(2));
        if connection.send::<String>(&claim).await.map_err(failed)? != ours {
            return Err(fault(format_args!(
                "the prefix `{}` in Redis belongs to another master.key or a newer fedgate; nodes must share their keys",
                self.prefix
            )));
        }
        own.connection.store(Some(Arc::clone(&connection)));
        Ok(connection)
    }
}

/// A cluster answers INFO with one text for each node.
fn may_evict(info: &Value) -> bool {
    if let Value::Map(nodes) = info {
        return nodes.iter().any(|(_, info)| may_evict(info));
    }
    let text: String = redis::from_redis_value_ref(info).unwrap_or_default();
    !text.lines().any(|line| ["maxmemory:0", "maxmemory_policy:noeviction"].contains(&line))
}

/// A record is a hash of its value `v` and expiry `e`. Expiry is judged by our clock (ARGV[1]); Redis
/// only clears up, a minute later, so that a node whose clock lags still finds a used message.
macro_rules! script {
    ($body:literal) => {
        concat!(
            "local found = redis.call('HMGET', KEYS[1], 'v', 'e') ",
            "local value = found[2] and tonumber(found[2]) > tonumber(ARGV[1]) and found[1] ",
            "local function put(new) redis.call('HSET', KEYS[1], 'v', new, 'e', ARGV[2]) ",
            "redis.call('PEXPIRE', KEYS[1], string.format('%d', math.max(ARGV[2] - ARGV[1], 0) + 60000)) end ",
            $body
        )
    };
}
use script;

/// Raising it shuts out every older node. A new field in a record needs no new version.
const VERSION: u32 = 3;
const USUAL_COMMAND: usize = 1500;
