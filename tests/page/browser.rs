//! Headless Chromium, driven by the DevTools protocol over a socket pair. It resolves no name and makes no request of
//! its own, so it talks to loopback alone.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;

const FLAGS: &[&str] = &[
    "--headless",
    "--remote-debugging-pipe",
    // The sandbox refuses to run as root, and the only page is ours.
    "--no-sandbox",
    "--no-zygote",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--hide-scrollbars",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
    "--no-first-run",
    "--no-pings",
    "--disable-background-networking",
    "--disable-breakpad",
    "--disable-component-update",
    "--disable-component-extensions-with-background-pages",
    "--disable-default-apps",
    "--disable-domain-reliability",
    "--disable-extensions",
    "--disable-sync",
    "--disable-features=MediaRouter,DialMediaRouteProvider,OptimizationHints,NetworkTimeServiceQuerying,Translate",
    "--password-store=basic",
];

#[derive(Clone, Copy, Debug)]
pub enum Screen {
    Light,
    Dark,
    Phone,
}

pub struct Browser {
    process: Child,
    socket: BufReader<UnixStream>,
    calls: u64,
    session: Option<String>,
    /// Exceptions, and what the console got as a warning or an error, violations of the policy included.
    pub complaints: Vec<String>,
    /// The browser itself reports each request that fails, which no page can prevent.
    pub expects_failed_requests: bool,
    /// The method and the URL of each request of the page.
    pub requests: Vec<String>,
    dir: TempDir,
}

impl Browser {
    pub fn open(proxy: &Proxy) -> Self {
        let dir = TempDir::with_prefix("psync-chromium-").expect("create a directory");
        let (ours, theirs) = UnixStream::pair().expect("make a socket pair");
        ours.set_read_timeout(Some(2 * DEADLINE)).expect("set a timeout");
        let mut command = Command::new("sh");
        // It reads from descriptor 3, and writes to 4.
        command.args(["-c", r#"exec chromium "$@" 3<&0 4<&0 </dev/null >"$HOME/log" 2>&1"#, "sh"]).args(FLAGS);
        command.arg(format!("--user-data-dir={}", dir.path().join("profile").display())).arg("about:blank");
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap_or_default());
        command.envs(["HOME", "TMPDIR"].map(|name| (name, dir.path())));
        command.envs(["DBUS_SESSION_BUS_ADDRESS", "DBUS_SYSTEM_BUS_ADDRESS"].map(|name| (name, "disabled:")));
        let process = command.stdin(Stdio::from(OwnedFd::from(theirs))).process_group(0).spawn().expect("run sh");
        drop(command);

        let (complaints, expects_failed_requests, requests) = Default::default();
        let socket = BufReader::new(ours);
        let mut browser =
            Self { process, socket, calls: 0, session: None, complaints, expects_failed_requests, requests, dir };
        let target = wait_for("the browser's tab", || {
            let targets = browser.call("Target.getTargets", json!({}))["targetInfos"].take();
            let tab = targets.as_array().and_then(|all| all.iter().find(|target| target["type"] == "page").cloned());
            tab.ok_or(targets)
        });
        let attached =
            browser.call("Target.attachToTarget", json!({ "targetId": target["targetId"], "flatten": true }));
        browser.session = attached["sessionId"].as_str().map(str::to_owned);
        for domain in ["Runtime", "Log", "Network"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser.call("Emulation.setFocusEmulationEnabled", json!({ "enabled": true }));
        browser.show_on(Screen::Light);
        browser.call("Page.navigate", json!({ "url": format!("http://127.0.0.1:{}/", proxy.admin_port()) }));
        browser.wait_text("#updated", &["Live"]);
        browser
    }

    pub fn show_on(&mut self, screen: Screen) {
        let (width, scheme) = match screen {
            Screen::Light => (1200, "light"),
            Screen::Dark => (1200, "dark"),
            Screen::Phone => (360, "light"),
        };
        let metrics = json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false });
        self.call("Emulation.setDeviceMetricsOverride", metrics);
        let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
        self.call("Emulation.setEmulatedMedia", json!({ "features": features }));
    }

    /// The value of a JavaScript expression.
    #[track_caller]
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let parameters = json!({ "expression": expression, "returnByValue": true, "awaitPromise": true });
        let mut outcome = self.call("Runtime.evaluate", parameters);
        assert!(outcome["exceptionDetails"].is_null(), "{expression}: {outcome}");
        outcome["result"]["value"].take()
    }

    /// What a reader sees in each element that matches, with single spaces for all white space.
    pub fn texts(&mut self, selector: &str) -> Vec<String> {
        let visible = format!("[...document.querySelectorAll({selector:?})].filter(one => one.checkVisibility())");
        serde_json::from_value(
            self.evaluate(&format!(r"{visible}.map(one => one.innerText.replace(/\s+/g, ' ').trim())")),
        )
        .expect("a list of texts")
    }

    /// Waits until one element that matches shows all of `parts`.
    #[track_caller]
    pub fn wait_text(&mut self, selector: &str, parts: &[&str]) {
        wait_for(&format!("{parts:?} in {selector}"), || {
            let texts = self.texts(selector);
            let is_shown = texts.iter().any(|text| parts.iter().all(|part| text.contains(part)));
            if is_shown { Ok(()) } else { Err((texts, self.complaints.clone())) }
        });
    }

    /// Presses `Tab` until that element has the focus.
    #[track_caller]
    pub fn tab_to(&mut self, selector: &str) {
        for _ in 0..40 {
            if self.evaluate(&format!("document.activeElement.matches({selector:?})")) == true {
                return;
            }
            self.press("Tab");
        }
        panic!("the keyboard does not reach {selector}");
    }

    pub fn press(&mut self, key: &str) {
        let (code, text) = match key {
            "Tab" => (9, ""),
            "Enter" => (13, "\r"),
            " " => (32, " "),
            "ArrowLeft" => (37, ""),
            _ => panic!("no code is known for {key}"),
        };
        for kind in ["keyDown", "keyUp"] {
            let event = json!({ "type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text });
            self.call("Input.dispatchKeyEvent", event);
        }
    }

    pub fn type_text(&mut self, text: &str) {
        self.call("Input.insertText", json!({ "text": text }));
    }

    /// Of the whole page, as a PNG.
    pub fn save_screenshot(&mut self, path: &Path) {
        let shot = self.call("Page.captureScreenshot", json!({ "captureBeyondViewport": true }));
        let armoured = format!("-----BEGIN PNG-----\n{}\n-----END PNG-----", shot["data"].as_str().expect("an image"));
        std::fs::write(path, pem::parse(armoured).expect("Base64").contents()).expect("write a screenshot");
    }

    #[track_caller]
    fn call(&mut self, method: &str, parameters: Value) -> Value {
        self.calls += 1;
        let mut request = json!({ "id": self.calls, "method": method, "params": parameters });
        if let Some(session) = &self.session {
            request["sessionId"] = session.as_str().into();
        }
        // If it has gone, the read says so.
        let _ = self.socket.get_mut().write_all(format!("{request}\0").as_bytes());
        loop {
            let mut bytes = Vec::new();
            let read = self.socket.read_until(0, &mut bytes);
            assert!(bytes.pop() == Some(0), "chromium, which must be on PATH, did not answer {method}: {read:?}");
            let mut message: Value = serde_json::from_slice(&bytes).expect("JSON from the browser");
            if message["id"] == self.calls {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            self.note(message["method"].as_str().unwrap_or_default(), &message["params"]);
        }
    }

    fn note(&mut self, event: &str, details: &Value) {
        let is_grave = |level: &Value| level == "error" || level == "warning";
        match event {
            "Runtime.exceptionThrown" => self.complaints.push(details.to_string()),
            "Runtime.consoleAPICalled" if is_grave(&details["type"]) => self.complaints.push(details.to_string()),
            "Log.entryAdded" if self.expects_failed_requests && details["entry"]["source"] == "network" => {}
            "Log.entryAdded" if is_grave(&details["entry"]["level"]) => self.complaints.push(details.to_string()),
            "Network.requestWillBeSent" => {
                let part = |name: &str| details["request"][name].as_str().unwrap_or_default();
                self.requests.push(format!("{} {}", part("method"), part("url")));
            }
            _ => {}
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.process), Signal::KILL);
        let _ = self.process.wait();
        print_log_on_failure("chromium", &self.dir.path().join("log"), 10);
    }
}
