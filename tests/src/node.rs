//! Throwaway PostgreSQL and MariaDB servers that a test can kill, freeze and restart, as the nodes of a cluster.
//!
//! Each runs on loopback under a shell that stops it once its standard input closes, so none outlives this process.

use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use tempfile::TempDir;

/// Its arguments are the file for the server's process id, and the server's command.
const SUPERVISOR: &str = r#"
id_file=$1; shift
"$@" &
echo $! > "$id_file"
read -r _
kill -CONT $! $(pgrep -P $!) 2>/dev/null
case $1 in *postgres) kill -QUIT $! ;; *) kill -KILL $! ;; esac 2>/dev/null
wait $!
"#;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Its databases sort text by language, as users' do. Only the user `postgres` needs no password.
    Postgres,
    MariaDb,
}

pub struct Node {
    pub kind: Kind,
    pub port: u16,
    settings: Vec<String>,
    supervisor: Mutex<Child>,
    /// Declared after the supervisor, which must be gone first.
    folder: TempDir,
}

/// An empty database of its own on a node.
#[derive(Clone)]
pub struct Shard {
    pub node: Arc<Node>,
    pub database: String,
}

impl Node {
    /// A node that other tests use too, and that therefore must not be disturbed.
    pub fn shared(kind: Kind) -> Arc<Node> {
        static RUNNING: [Mutex<Weak<Node>>; 2] = [const { Mutex::new(Weak::new()) }; 2];
        let mut running = RUNNING[kind as usize].lock().unwrap_or_else(PoisonError::into_inner);
        let node = running.upgrade().unwrap_or_else(|| Node::start(kind, &[]));
        *running = Arc::downgrade(&node);
        node
    }

    /// `settings` are further options of the server, as `--name=value`.
    pub fn start(kind: Kind, settings: &[&str]) -> Arc<Node> {
        Node::start_in(kind, new_folder(kind), settings.iter().map(ToString::to_string).collect())
    }

    /// A node that offers TLS, with a certificate for 127.0.0.1 that the authority in [`Node::authority`] signed.
    pub fn start_with_tls(kind: Kind) -> Arc<Node> {
        let folder = new_folder(kind);
        let certify = |name: &str, more: &str| {
            let request = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} \
                 -keyout {name}.key -out {name}.pem {more}"
            );
            run(command(kind, "openssl".into()).args(request.split_whitespace()).current_dir(folder.path()));
        };
        certify("authority", "");
        let leaf = "-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
        certify("server", &format!("-CA authority.pem -CAkey authority.key {leaf}"));
        let path = folder.path().display();
        let settings = match kind {
            Kind::Postgres => format!("--ssl=on --ssl_cert_file={path}/server.pem --ssl_key_file={path}/server.key"),
            Kind::MariaDb => format!("--ssl-cert={path}/server.pem --ssl-key={path}/server.key"),
        };
        Node::start_in(kind, folder, settings.split(' ').map(str::to_owned).collect())
    }

    pub fn authority(&self) -> PathBuf {
        self.folder.path().join("authority.pem")
    }

    pub fn shard(self: &Arc<Node>) -> Shard {
        static DATABASES: AtomicUsize = AtomicUsize::new(0);
        let database = format!("shard_{}", DATABASES.fetch_add(1, Ordering::Relaxed));
        let options = if self.kind == Kind::Postgres { "" } else { " CHARACTER SET utf8mb4" };
        self.try_sql(None, &format!("CREATE DATABASE {database}{options}")).expect("a database is created");
        Shard { node: self.clone(), database }
    }

    /// Ends every process of the server at once, as a loss of power would.
    pub fn kill(&self) {
        self.signal("-STOP");
        self.signal("-KILL");
    }

    /// Stops every process of the server. Its connections stay open, and new ones wait.
    pub fn freeze(&self) {
        self.signal("-STOP");
    }

    pub fn thaw(&self) {
        self.signal("-CONT");
    }

    /// The processor time that the server and all its children, past and present, have spent. It needs Linux.
    pub fn processor_time(&self) -> Duration {
        let id = fs::read_to_string(self.folder.path().join("id")).expect("the server's process id is known");
        let script = r#"for id in "$1" $(pgrep -P "$1"); do cut -d ' ' -f 14-17 "/proc/$id/stat" || true; done"#;
        let ticks = run(Command::new("sh").args(["-c", script, "sh", id.trim()]));
        Duration::from_millis(10 * ticks.split_whitespace().filter_map(|count| count.parse::<u64>().ok()).sum::<u64>())
    }

    /// Starts the server again, on its data and its port.
    pub fn restart(&self) {
        let mut supervisor = self.supervisor.lock().unwrap_or_else(PoisonError::into_inner);
        let _ = supervisor.wait();
        *supervisor = launch(self.kind, self.folder.path(), self.port, &self.settings);
        self.wait_until_ready();
    }

    fn start_in(kind: Kind, folder: TempDir, settings: Vec<String>) -> Arc<Node> {
        let data = folder.path().join("data");
        if kind == Kind::Postgres {
            let options =
                "-U postgres -A trust -E UTF8 --no-sync --locale=C.UTF-8 --locale-provider=icu --icu-locale=en-US";
            run(command(kind, program(kind, "initdb")).args(options.split(' ')).arg(&data));
            let rules = "host all postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n";
            fs::write(data.join("pg_hba.conf"), rules).expect("the login rules are written");
        } else {
            let options = ["--auth-root-authentication-method=normal", "--skip-test-db"];
            run(command(kind, program(kind, "mariadb-install-db")).args(mariadb_options(folder.path())).args(options));
        }
        let port = TcpListener::bind("127.0.0.1:0").and_then(|free| free.local_addr()).expect("a port is free").port();
        let supervisor = Mutex::new(launch(kind, folder.path(), port, &settings));
        let node = Node { kind, port, settings, supervisor, folder };
        node.wait_until_ready();
        Arc::new(node)
    }

    fn wait_until_ready(&self) {
        let deadline = Instant::now() + Duration::from_secs(120);
        while let Err(error) = self.try_sql(None, "SELECT 1") {
            let log = || fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
            assert!(Instant::now() < deadline, "{:?} did not start: {error}\n{}", self.kind, log());
            thread::sleep(Duration::from_millis(100));
        }
    }

    fn signal(&self, signal: &str) {
        let id = fs::read_to_string(self.folder.path().join("id")).expect("the server's process id is known");
        // A child that has just ended cannot be signalled, which is no fault.
        let script = r#"kill "$1" $(pgrep -P "$2") "$2" 2>/dev/null || true"#;
        run(Command::new("sh").args(["-c", script, "sh", signal, id.trim()]));
    }

    fn try_sql(&self, database: Option<&str>, sql: &str) -> Result<String, String> {
        let (client, options, default) = match self.kind {
            Kind::Postgres => ("psql", "-XAtq -F \t -v ON_ERROR_STOP=1 -U postgres -h 127.0.0.1", "postgres"),
            Kind::MariaDb => {
                ("mariadb", "--no-defaults -NB --default-character-set=utf8mb4 -u root -h 127.0.0.1", "mysql")
            }
        };
        let mut client = Command::new(program(self.kind, client));
        client.args(options.split(' ')).arg(format!("--port={}", self.port)).arg(database.unwrap_or(default));
        let output = client.args([if self.kind == Kind::Postgres { "-c" } else { "-e" }, sql]).output();
        let output = output.expect("the server's client runs");
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim_end_matches('\n').to_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        // Waiting first closes the supervisor's standard input, which is its signal to stop.
        let _ = self.supervisor.get_mut().unwrap_or_else(PoisonError::into_inner).wait();
    }
}

impl Shard {
    /// For the server's administrator.
    pub fn url(&self) -> String {
        self.url_for(if self.node.kind == Kind::Postgres { "postgres" } else { "root" })
    }

    /// `login` is a user, or `user:password`.
    pub fn url_for(&self, login: &str) -> String {
        let scheme = if self.node.kind == Kind::Postgres { "postgres" } else { "mysql" };
        format!("{scheme}://{login}@127.0.0.1:{}/{}", self.node.port, self.database)
    }

    /// Runs SQL with the server's own client, and gives a line for each row, with tabs between its values.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        match self.node.try_sql(Some(&self.database), sql) {
            Ok(rows) => rows,
            Err(error) => panic!("{sql}: {error}"),
        }
    }

    /// A session of its own on a PostgreSQL node, to hold locks with.
    pub fn client(&self) -> postgres::Client {
        postgres::Client::connect(&self.url(), postgres::NoTls).expect("PostgreSQL accepts a connection")
    }

    /// Copies a PostgreSQL database by `pg_dump`.
    pub fn dump_into(&self, other: &Shard) {
        let script = r#""$1" "$2" | "$3" -Xq -v ON_ERROR_STOP=1 "$4""#;
        let [dump, client] = ["pg_dump", "psql"].map(|name| program(Kind::Postgres, name));
        run(Command::new("sh").args(["-c", script, "sh"]).arg(dump).arg(self.url()).arg(client).arg(other.url()));
    }

    /// Waits until the query gives this.
    #[track_caller]
    pub fn wait_for(&self, sql: &str, expected: &str) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while self.sql(sql) != expected {
            assert!(Instant::now() < deadline, "{sql} gives {:?}, not {expected:?}", self.sql(sql));
            thread::sleep(Duration::from_millis(30));
        }
    }
}

fn launch(kind: Kind, folder: &Path, port: u16, settings: &[String]) -> Child {
    let mut shell = command(kind, "sh".into());
    shell.args(["-c", SUPERVISOR, "sh"]).arg(folder.join("id"));
    if kind == Kind::Postgres {
        shell.arg(program(kind, "postgres")).arg("-D").arg(folder.join("data"));
        shell.args(["--listen_addresses=127.0.0.1", "--unix_socket_directories=", "--fsync=off", "--jit=off"]);
        shell.args(["--max_prepared_transactions=50", "--max_connections=300", "--work_mem=64MB"]);
    } else {
        shell.arg(program(kind, "mariadbd")).args(mariadb_options(folder));
        shell.arg("--bind-address=127.0.0.1").arg(format!("--socket={}/socket", folder.display()));
    }
    let log = fs::File::create(folder.join("log")).expect("the log is made");
    // In a group of its own, the supervisor survives a Ctrl-C for long enough to stop the server.
    shell.arg(format!("--port={port}")).args(settings).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(log);
    shell.process_group(0).spawn().expect("sh starts")
}

fn mariadb_options(folder: &Path) -> Vec<String> {
    let (data, scratch) = (format!("--datadir={}/data", folder.display()), format!("--tmpdir={}", folder.display()));
    let quick = ["--innodb-flush-log-at-trx-commit=2", "--innodb-log-file-size=16M", "--innodb-flush-method=nosync"];
    let user = (id(&["-u"]) == 0).then_some("--user=root");
    ["--no-defaults", &data, &scratch].into_iter().chain(quick).chain(user).map(str::to_owned).collect()
}

fn new_folder(kind: Kind) -> TempDir {
    let folder = tempfile::tempdir().expect("a temporary folder is made");
    fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o700)).expect("the folder is ours");
    if let Some((user, group)) = owner(kind) {
        std::os::unix::fs::chown(folder.path(), Some(user), Some(group)).expect("the folder is handed over");
    }
    folder
}

fn command(kind: Kind, program: PathBuf) -> Command {
    let mut command = Command::new(program);
    if let Some((user, group)) = owner(kind) {
        command.uid(user).gid(group);
    }
    command.current_dir("/");
    command
}

/// PostgreSQL refuses to run as root.
fn owner(kind: Kind) -> Option<(u32, u32)> {
    (kind == Kind::Postgres && id(&["-u"]) == 0).then(|| (id(&["-u", "postgres"]), id(&["-g", "postgres"])))
}

fn program(kind: Kind, name: &str) -> PathBuf {
    let path = env::var_os("PATH").unwrap_or_default();
    let first = if kind == Kind::Postgres { crate::postgres::programs() } else { Some("/usr/sbin".into()) };
    let found =
        first.into_iter().chain(env::split_paths(&path)).map(|folder| folder.join(name)).find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("{name} is not installed: run tests/run"))
}

fn id(args: &[&str]) -> u32 {
    run(Command::new("id").args(args)).trim().parse().expect("the user exists")
}

fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}
