//! From a file or from flags to a checked configuration.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use bytesize::ByteSize;

use super::paths::resolve;
use super::{Admin, Config, Error, Site, validate, warnings, yaml};

pub const LARGEST_FILE: ByteSize = ByteSize::mib(1);
const LARGEST_TOKEN_FILE: ByteSize = ByteSize::kib(4);
pub const NO_STATE_DIR: &str =
    "this user has no home directory, so no model can be saved; set `state_dir` or XDG_STATE_HOME";

impl Config {
    /// Logs the warnings.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let config = read_text(path, LARGEST_FILE)
            .and_then(|text| Self::from_yaml(&text, path.parent().unwrap_or(path)))
            .map_err(|error| error.in_file(path))?;
        for warning in &config.warnings {
            log::warn!("{}", warning.clone().in_file(path));
        }
        Ok(Self {
            file: Some(path.into()),
            ..config
        })
    }

    pub fn from_yaml(text: &str, directory: &Path) -> Result<Self, Error> {
        let (mut config, source) = yaml::parse(text)?;
        if !source.has("cache.max_object_size") {
            config.cache.max_object_size = config.cache.max_object_size.min(config.cache.size);
        }
        if !source.has("cache.max_waiting_room") {
            config.cache.max_waiting_room =
                config.cache.max_waiting_room.max(config.cache.waiting_room);
        }
        config.access_log.take_if(|log| log.is_off());
        let under_tilde = config
            .state_dir
            .as_ref()
            .filter(|path| path.starts_with("~"));
        config.stray_state_dir = under_tilde
            .map(|path| directory.join(path))
            .filter(|path| path.is_dir());
        for file in config.files() {
            *file = resolve(directory, file);
        }
        // Leave an empty path as it is, so that validation rejects it.
        let disk = config.cache.disk.as_mut().map(|disk| &mut disk.path);
        let others = config
            .state_dir
            .as_mut()
            .into_iter()
            .chain(disk)
            .chain(&mut config.admin.token_file);
        for path in others.filter(|path| !path.as_os_str().is_empty()) {
            *path = resolve(directory, path);
        }
        let mut config = config.checked(directory).map_err(|error| {
            let error = source.place_error(error);
            // Only a missing `sites` has no key above it; point at the top.
            let line = error.line.or(Some(1));
            error.on_line(line)
        })?;
        config.warnings = warnings::of(&config, &source);
        Ok(config)
    }

    fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let backends = self.sites.iter_mut().flat_map(|site| &mut site.backends);
        let certificates = self.listen.iter_mut().flat_map(|l| &mut l.tls);
        let log = (self.access_log.as_mut()).filter(|log| !log.is_standard_output());
        backends
            .filter_map(|backend| backend.ca_file.as_mut())
            .chain(certificates.flat_map(|files| [&mut files.cert, &mut files.key]))
            .chain(self.acme.ca_file.as_mut())
            .chain(log.map(|log| &mut log.path))
            .chain(self.fleet.iter_mut().flat_map(super::Fleet::files))
    }

    /// The site that `--site` names, or the only one.
    pub fn site(&self, name: Option<&str>) -> Result<&Site, Error> {
        let found = match (name, &self.sites[..]) {
            (None, [only]) => Some(only),
            _ => self.sites.iter().find(|site| Some(&*site.name) == name),
        };
        found.ok_or_else(|| {
            let names: Vec<_> = self.sites.iter().map(|site| &*site.name).collect();
            Error::new("--site", format!("name one of: {}", names.join(", ")))
        })
    }

    /// The file that the flags of `foresail run` stand for. Errors name those flags.
    pub fn from_flags(text: &str) -> Result<Self, Error> {
        Self::from_yaml(text, Path::new("")).map_err(|mut error| {
            for (key, flag) in [
                ("sites[0].backends", "--origin"),
                ("listen", "--listen"),
                ("admin", "--admin"),
            ] {
                if error.key.starts_with(key) {
                    error.key = flag.into();
                }
            }
            error.on_line(None)
        })
    }

    fn checked(mut self, directory: &Path) -> Result<Self, Error> {
        self.error_pages.load("", directory)?;
        for (index, site) in self.sites.iter_mut().enumerate() {
            site.error_pages
                .load(&format!("sites[{index}]."), directory)?;
        }
        for site in self.sites.iter_mut().filter(|site| site.name.is_empty()) {
            let host = site.hosts.first().map_or("default", String::as_str);
            let path = site.paths.iter().flat_map(|paths| paths.texts()).next();
            site.name = [
                host,
                path.map_or("", |path| path.trim_end_matches(['*', '/'])),
            ]
            .concat();
        }
        validate::config(&self)?;
        for index in 0..self.sites.len() {
            let others = self
                .sites
                .iter()
                .filter(|other| self.sites[index].yields_to(other));
            self.sites[index].neighbours = others.filter_map(|other| other.paths.clone()).collect();
        }
        self.state_dir = self.state_dir.or_else(users_state_dir);
        self.validate_acme()?;
        for site in &mut self.sites {
            site.cache.ignore_cookies.extend(site.sticky_cookie.clone());
        }
        Ok(self)
    }
}

/// Follows the XDG Base Directory Specification, which says to ignore a relative path.
fn users_state_dir() -> Option<PathBuf> {
    let named = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let usual = std::env::home_dir().map(|home| home.join(".local/state"));
    let mut choices = named.into_iter().chain(usual);
    Some(choices.find(|path| path.is_absolute())?.join("foresail"))
}

impl Admin {
    /// Reads `token_file`, if there is one.
    pub fn token(&self) -> Result<Option<String>, Error> {
        let read = |file| read_secret("admin.token_file", file);
        self.token_file.as_deref().map(read).transpose()
    }
}

/// Errors name `key`, and never repeat what the file holds.
pub fn read_secret(key: &str, file: &Path) -> Result<String, Error> {
    let fail = |error: Error| Error::new(key, error.in_file(file).to_string());
    let text = read_text(file, LARGEST_TOKEN_FILE).map_err(fail)?;
    let cause = match text.trim() {
        "" => "the file is empty; put a secret in it, such as the output of `openssl rand -hex 32`",
        secret if secret.bytes().all(|byte| byte.is_ascii_graphic()) => return Ok(secret.into()),
        _ => "it must be one line of ASCII without spaces",
    };
    Err(fail(Error::new("", cause)))
}

/// Reads UTF-8, or UTF-16 if a byte-order mark or zero bytes show it. Line endings become `\n`.
pub fn read_text(path: &Path, limit: ByteSize) -> Result<String, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit.as_u64() + 1).read_to_end(&mut bytes))
        .map_err(|error| Error::new("", unreadable(&error)))?;
    if bytes.len() as u64 > limit.as_u64() {
        let cause = format!("the file is larger than {limit}; check that it is the right one");
        return Err(Error::new("", cause));
    }
    let unmarked = match bytes[..] {
        [0, 1..=127, ..] => encoding_rs::UTF_16BE,
        [1..=127, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    let (text, _, malformed) = unmarked.decode(&bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // The parser would take a zero byte for the end, and drop the rest without a word.
    let is_bad = |c| c == '\0' || (malformed && c == char::REPLACEMENT_CHARACTER);
    if let Some(index) = text.lines().position(|line| line.contains(is_bad)) {
        let error = Error::new("", "this is not UTF-8 text; save the file as UTF-8");
        return Err(error.on_line(Some(index as u64 + 1)));
    }
    Ok(text)
}

fn unreadable(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::NotFound => "no such file; check the path".into(),
        io::ErrorKind::IsADirectory => "this is a directory; name a file".into(),
        io::ErrorKind::PermissionDenied => {
            "permission denied; let the user that runs Foresail read it".into()
        }
        _ => format!("cannot read the file: {error}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn site(keys: &str) -> Site {
        let text = format!("sites: [{{ backends: http://a, {keys} }}]");
        let mut config = Config::from_yaml(&text, Path::new("")).unwrap();
        config.sites.remove(0)
    }

    #[test]
    fn names_that_look_like_other_types_stay_as_written() {
        let cache =
            site("cache: { ignore_params: [n, on, 007, 1.10, True], ignore_cookies: no }").cache;
        assert_eq!(cache.ignore_params, ["n", "on", "007", "1.10", "True"]);
        assert_eq!(cache.ignore_cookies, ["no"]);
    }

    #[test]
    fn patterns_match_urls_as_browsers_send_them() {
        let site = site("prefetch: { deny: ['/café menu/*', '/?p=*', '/a/**/b'] }");
        let deny = site.prefetch.deny;
        for url in ["/caf%C3%A9%20menu/x/y", "/?p=1", "/a/x/y/b"] {
            assert!(deny.matches(url), "{url}");
        }
        assert!(!deny.matches("/xp=1") && !deny.matches("/a/b"));
    }

    #[test]
    fn the_token_is_read_without_its_mark_and_line_ending() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "\u{feff}secret\r\n").unwrap();
        let admin = Admin {
            token_file: Some(file.path().into()),
            ..Admin::default()
        };
        assert_eq!(admin.token().unwrap().as_deref(), Some("secret"));
    }

    #[test]
    fn errors_in_what_the_flags_stand_for_name_the_flags() {
        for (text, flag) in [
            (
                "admin: { listen: '0.0.0.0:9780' }\nsites: [{ backends: http://a }]",
                "--admin: ",
            ),
            ("sites: [{ backends: [http://a, http://a] }]", "--origin: "),
        ] {
            let error = Config::from_flags(text).unwrap_err();
            assert!(error.to_string().starts_with(flag), "{error}");
        }
    }
}
