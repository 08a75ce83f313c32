//! Locks across machines. A ticket is an ephemeral sequential node, which ZooKeeper removes when its session ends.

use std::collections::BTreeSet;
use std::sync::mpsc::RecvTimeoutError;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use zookeeper_client::{Acls, Client, CreateMode, Error};

use super::{Lease, LockError, Locks, Mode, Ticket, blocker};
use crate::remote::runtime;

/// How long the locks of a process that died outlive it, if the server allows so short a time.
const SESSION_TIMEOUT: Duration = Duration::from_secs(6);
const CANCEL_POLL: Duration = Duration::from_millis(20);

pub struct ZooKeeperLocks {
    hosts: String,
    root: String,
    session: Mutex<Client>,
}

struct NodeLease {
    client: Client,
    root: String,
    /// All of the node's name but the number, which is unknown if the answer to creating it was lost.
    prefix: String,
    path: Option<String>,
}

impl ZooKeeperLocks {
    pub fn connect(hosts: &str, root: String) -> Result<ZooKeeperLocks, LockError> {
        Ok(ZooKeeperLocks { session: Mutex::new(start_session(hosts, &root)?), hosts: hosts.to_owned(), root })
    }

    /// The session, or a new one if it has expired.
    fn client(&self) -> Result<Client, LockError> {
        let mut session = self.session.lock().unwrap_or_else(PoisonError::into_inner);
        if session.state().is_terminated() {
            *session = start_session(&self.hosts, &self.root)?;
        }
        Ok(session.clone())
    }
}

impl Locks for ZooKeeperLocks {
    fn acquire(&self, name: &str, mode: Mode, cancelled: &dyn Fn() -> bool) -> Result<Box<dyn Lease>, LockError> {
        let (client, root, prefix) = (self.client()?, self.root.clone(), Ticket::prefix(name, mode));
        let mut lease = NodeLease { client: client.clone(), root: root.clone(), prefix: prefix.clone(), path: None };
        let (creator, stem) = (client.clone(), format!("{root}/{prefix}"));
        let options = CreateMode::EphemeralSequential.with_acls(Acls::anyone_all());
        let (_, number) = request(async move { creator.create(&stem, &[], &options).await })?;
        let own = format!("{prefix}{number}");
        lease.path = Some(format!("{root}/{own}"));

        let (task, granted) = runtime::start(wait_for_turn(client, root, own)).map_err(LockError::Failed)?;
        loop {
            match granted.recv_timeout(CANCEL_POLL) {
                Ok(outcome) => return outcome.map(|()| Box::new(lease) as _).map_err(failure),
                Err(RecvTimeoutError::Timeout) if cancelled() => {
                    task.abort();
                    return Err(LockError::Cancelled);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Err(LockError::Lost),
            }
        }
    }

    fn in_use(&self) -> Result<BTreeSet<String>, LockError> {
        let (client, root) = (self.client()?, self.root.clone());
        let entries = request(async move {
            // This session's server may lag behind the leader.
            client.sync(&root).await?;
            client.list_children(&root).await
        })?;
        Ok(Ticket::all(&entries).map(|ticket| ticket.lock.to_owned()).collect())
    }
}

impl Lease for NodeLease {
    fn check(&self) -> Result<(), LockError> {
        let (client, path) = (self.client.clone(), self.path.clone().ok_or(LockError::Lost)?);
        request(async move { client.check_stat(&path).await })?.map(drop).ok_or(LockError::Lost)
    }

    fn has_expired(&self) -> bool {
        self.client.state().is_terminated()
    }
}

impl Drop for NodeLease {
    fn drop(&mut self) {
        let (client, root, prefix, path) =
            (self.client.clone(), self.root.clone(), self.prefix.clone(), self.path.take());
        let release = async move {
            // A node that stayed would block everybody for as long as the session lives.
            while remove(&client, &root, &prefix, path.as_deref()).await == Err(Error::ConnectionLoss) {
                tokio::time::sleep(CANCEL_POLL).await;
            }
        };
        // Waiting lets a process that is about to exit hand the lock on at once.
        if let Ok((_, done)) = runtime::start(release) {
            let _ = done.recv_timeout(SESSION_TIMEOUT);
        }
    }
}

fn start_session(hosts: &str, root: &str) -> Result<Client, LockError> {
    let (cluster, root) = (hosts.to_owned(), root.to_owned());
    let connect = async move {
        let client = Client::connector().with_session_timeout(SESSION_TIMEOUT).connect(&cluster).await?;
        client.mkdir(&root, &CreateMode::Persistent.with_acls(Acls::anyone_all())).await?;
        Ok::<_, Error>(client)
    };
    let session =
        runtime::finish(connect, 2 * SESSION_TIMEOUT).and_then(|session| session.map_err(|error| error.to_string()));
    session.map_err(|reason| LockError::Failed(format!("cannot reach ZooKeeper at {hosts}: {reason}")))
}

async fn wait_for_turn(client: Client, root: String, own: String) -> Result<(), Error> {
    loop {
        let entries = client.list_children(&root).await?;
        if !entries.contains(&own) {
            return Err(Error::NoNode);
        }
        let Some(last) = blocker(&entries, &own) else { return Ok(()) };
        match client.get_and_watch_data(&format!("{root}/{last}")).await {
            Ok((_, _, watcher)) => drop(watcher.changed().await),
            Err(Error::NoNode) => {}
            Err(error) => return Err(error),
        }
    }
}

async fn remove(client: &Client, root: &str, prefix: &str, path: Option<&str>) -> Result<(), Error> {
    if let Some(path) = path {
        return client.delete(path, None).await;
    }
    for entry in client.list_children(root).await?.iter().filter(|entry| entry.starts_with(prefix)) {
        client.delete(&format!("{root}/{entry}"), None).await?;
    }
    Ok(())
}

fn request<T: Send + 'static>(future: impl Future<Output = Result<T, Error>> + Send + 'static) -> Result<T, LockError> {
    runtime::finish(future, 2 * SESSION_TIMEOUT).map_err(LockError::Failed)?.map_err(failure)
}

fn failure(error: Error) -> LockError {
    match error {
        Error::SessionExpired | Error::NoNode => LockError::Lost,
        _ => LockError::Failed(format!("ZooKeeper: {error}")),
    }
}
