//! Reads a connection's URL and options. No error quotes any part of them, since any part may be a misplaced password.

use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use url::{Host, Url};
use xdb_ir::statement::{Connection, Password};

use crate::{ClusterError, Failure, Flavor, Result};

const OPTIONS: &str =
    "user, password, sslmode, sslrootcert, connect_timeout, statement_timeout, lock_timeout, parallel, two_phase";

/// It has no `Debug` form, because it holds the password.
pub struct Address {
    /// As the URL spells it. Only the server can tell MySQL from MariaDB.
    pub flavor: Flavor,
    pub host: String,
    pub port: u16,
    pub database: Option<String>,
    pub user: String,
    pub password: Option<String>,
    pub tls: TlsMode,
    pub root_certificates: Option<PathBuf>,
    pub connect_timeout: Duration,
    pub statement_timeout: Option<Duration>,
    /// Ends a deadlock that spans servers, which none of them can see.
    pub lock_timeout: Duration,
    /// The most fragments of one query that the server runs at once.
    pub parallel: usize,
    /// Whether a write that spans servers must be committed in two phases.
    pub two_phase: bool,
}

/// The modes of PostgreSQL's `sslmode`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TlsMode {
    Disable,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

impl Address {
    pub fn parse(connection: &Connection) -> Result<Address> {
        let jdbc = connection.url.strip_prefix("jdbc:");
        let url = Url::parse(jdbc.unwrap_or(&connection.url))
            .map_err(|error| invalid(format!("the URL is not valid: {error}")))?;
        let (flavor, port) = match url.scheme() {
            "postgres" | "postgresql" => (Flavor::Postgres, 5432),
            "mysql" => (Flavor::MySql, 3306),
            "mariadb" => (Flavor::MariaDb, 3306),
            _ => return Err(invalid("the URL must start with postgres://, mysql:// or mariadb://")),
        };
        let misplaced = |part: &str| part.split('=').next().is_some_and(|start| start.contains('@'));
        if url.path().contains('@') || url.fragment().is_some() || url.query().is_some_and(misplaced) {
            return Err(invalid("the URL is not valid: write /, ?, # and @ inside its parts as %2F, %3F, %23 and %40"));
        }
        check_store(connection.store.as_deref(), flavor)?;
        let mut address = Address {
            flavor,
            host: match url.host().ok_or_else(|| invalid("the URL names no host"))? {
                Host::Ipv6(address) => address.to_string(),
                host => decode(&host.to_string()),
            },
            port: url.port().unwrap_or(port),
            database: Some(decode(url.path().trim_start_matches('/'))).filter(|name| !name.is_empty()),
            user: decode(url.username()),
            password: url.password().map(decode),
            tls: TlsMode::Prefer,
            root_certificates: None,
            connect_timeout: Duration::from_secs(10),
            statement_timeout: None,
            lock_timeout: Duration::from_secs(50),
            parallel: 4,
            two_phase: true,
        };
        for (name, value) in url.query_pairs() {
            // A JDBC URL may tune its driver in ways that mean nothing here.
            if !address.set(&name.to_ascii_lowercase(), &value)? && jdbc.is_none() {
                return Err(invalid(format!("the URL has an unknown option; the options are {OPTIONS}")));
            }
        }
        // Whoever names an authority wants the server checked against it.
        if address.root_certificates.is_some() && address.tls != TlsMode::Disable {
            address.tls = address.tls.max(TlsMode::VerifyCa);
        }
        address.log_in_as(connection)?;
        Ok(address)
    }

    /// Says whether the option is known.
    fn set(&mut self, name: &str, value: &str) -> Result<bool> {
        match name {
            "user" => self.user = value.to_owned(),
            "password" => self.password = Some(value.to_owned()),
            "sslmode" | "ssl-mode" => self.tls = tls_mode(value)?,
            "sslrootcert" | "ssl-ca" => self.root_certificates = Some(value.into()),
            "usessl" | "requiressl" if switch(name, value)? => self.tls = self.tls.max(TlsMode::Require),
            "ssl" if switch(name, value)? => self.tls = TlsMode::VerifyFull,
            "verifyservercertificate" if switch(name, value)? => self.tls = self.tls.max(TlsMode::VerifyCa),
            "connect_timeout" => self.connect_timeout = seconds(name, value)?,
            "statement_timeout" => self.statement_timeout = Some(seconds(name, value)?),
            "lock_timeout" => self.lock_timeout = seconds(name, value)?,
            "parallel" => {
                let count = value.parse().ok().filter(|count| (1..=256).contains(count));
                self.parallel = count.ok_or_else(|| invalid("parallel must be a number from 1 to 256"))?;
            }
            "two_phase" => self.two_phase = switch(name, value)?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn log_in_as(&mut self, connection: &Connection) -> Result<()> {
        if let Some(user) = &connection.user {
            self.user.clone_from(user);
        }
        if self.user.is_empty() {
            let missing = |_| invalid("no user is given, in the URL or after USER");
            self.user = std::env::var("USER").map_err(missing)?;
        }
        match &connection.password {
            Some(Password::Literal(password)) => self.password = Some(password.clone()),
            Some(Password::Env(name)) => {
                let unset = |_| invalid(format!("the environment variable {name} is not set"));
                self.password = Some(std::env::var(name).map_err(unset)?);
            }
            None => {}
        }
        Ok(())
    }
}

fn check_store(store: Option<&str>, flavor: Flavor) -> Result<()> {
    let is_postgres = match store.map(str::to_ascii_uppercase).as_deref() {
        None | Some("XDB") => return Ok(()),
        Some("POSTGRES" | "POSTGRESQL") => true,
        Some("MYSQL" | "MARIADB") => false,
        Some(_) => return Err(invalid("STORE must be 'POSTGRES', 'MYSQL', 'MARIADB' or 'XDB'")),
    };
    if is_postgres != (flavor == Flavor::Postgres) {
        return Err(invalid("STORE and the URL name different kinds of server"));
    }
    Ok(())
}

fn tls_mode(value: &str) -> Result<TlsMode> {
    Ok(match value.to_ascii_lowercase().replace('_', "-").as_str() {
        "disable" | "disabled" => TlsMode::Disable,
        "allow" | "prefer" | "preferred" => TlsMode::Prefer,
        "require" | "required" => TlsMode::Require,
        "verify-ca" => TlsMode::VerifyCa,
        "verify-full" | "verify-identity" => TlsMode::VerifyFull,
        _ => return Err(invalid("sslmode must be disable, prefer, require, verify-ca or verify-full")),
    })
}

fn seconds(name: &str, value: &str) -> Result<Duration> {
    let seconds = value.parse::<f64>().ok().filter(|seconds| (0.001..=1e9).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| invalid(format!("{name} must be a positive number of seconds")))
}

fn switch(name: &str, value: &str) -> Result<bool> {
    match value.to_ascii_lowercase().as_str() {
        "on" | "true" => Ok(true),
        "off" | "false" => Ok(false),
        _ => Err(invalid(format!("{name} must be on or off"))),
    }
}

fn decode(part: &str) -> String {
    percent_decode_str(part).decode_utf8_lossy().into_owned()
}

fn invalid(message: impl Into<String>) -> ClusterError {
    ClusterError::new(Failure::Settings, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(url: &str) -> Result<Address> {
        Address::parse(&Connection { name: "c".into(), url: url.into(), user: None, password: None, store: None })
    }

    #[test]
    fn parts_are_decoded_and_have_defaults() {
        let address = parse("postgresql://a%40b:p%2Fw@[::1]/my%20db?sslrootcert=ca.pem").unwrap();
        assert_eq!((address.user.as_str(), address.password.as_deref()), ("a@b", Some("p/w")));
        assert_eq!((address.host.as_str(), address.port, address.database.as_deref()), ("::1", 5432, Some("my db")));
        assert_eq!(address.tls, TlsMode::VerifyCa);

        let address = parse("jdbc:mysql://db/shop?user=u&useSSL=true&autoReconnect=true").unwrap();
        assert_eq!((address.flavor, address.port, address.tls), (Flavor::MySql, 3306, TlsMode::Require));
    }

    #[test]
    fn no_error_quotes_the_url() {
        for url in [
            "postgres://u:secret/x@host/db",
            "postgres://u:123/secret@host/db",
            "postgres://u:123?secret@host/db",
            "postgres://u:123#secret@host/db",
            "postgres://u@host/db?password=a&secret",
            "postgres://u@host/db?sslmode=secret",
            "secret://u@host/db",
        ] {
            let message = parse(url).err().expect(url).to_string();
            assert!(!message.contains("secret") && !message.contains("123"), "{message}");
        }
    }
}
