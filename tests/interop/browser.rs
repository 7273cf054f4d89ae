//! Headless Chromium, driven through WebDriver.

use serde_json::{Value, json};

use crate::support::controller::free_tcp_port;
use crate::support::{Process, Site, eventually};

const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";

pub struct Browser {
    site: Site,
    url: String,
    _driver: Process,
}

impl Browser {
    pub fn start(site: &Site, time_zone: &str) -> Self {
        let port = free_tcp_port();
        let mut command = site.command("chromedriver", &format!("--port={port}"));
        let mut driver = Process::start(command.env("TZ", time_zone));
        driver.await_line("started successfully");
        let url = format!("http://127.0.0.1:{port}/session");
        let mut browser = Self { site: site.clone(), url, _driver: driver };
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
            --disable-background-networking --disable-component-update --window-size=1280,900";
        let as_root = rustix::process::geteuid().is_root().then_some("--no-sandbox");
        let args: Vec<_> = flags.split_whitespace().chain(as_root).collect();
        let wanted = json!({ "goog:chromeOptions": { "args": args }, "goog:loggingPrefs": { "browser": "SEVERE" } });
        let session = browser.post("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.url += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    fn attempt(&self, method: &str, path: &str, body: Value) -> Result<Value, Value> {
        let mut curl =
            self.site.command("curl", &format!("-sS -X {method} {}{path} --json", self.url));
        let value =
            Process::start(curl.arg(body.to_string())).wait().ok().json()[0]["value"].take();
        if value.get("error").is_some() { Err(value) } else { Ok(value) }
    }

    #[track_caller]
    pub fn post(&self, path: &str, body: Value) -> Value {
        self.attempt("POST", path, body).unwrap()
    }

    pub fn open(&self, url: &str) {
        self.post("/url", json!({ "url": url }));
    }

    #[track_caller]
    pub fn evaluate(&self, script: &str) -> Value {
        self.post("/execute/sync", json!({ "script": script, "args": [] }))
    }

    /// Waits for an element, and returns the path for acting on it.
    #[track_caller]
    pub fn find(&self, xpath: &str) -> String {
        let query = json!({ "using": "xpath", "value": xpath });
        let found = eventually(xpath, || self.attempt("POST", "/element", query.clone()).ok());
        format!("/element/{}", found[ELEMENT].as_str().unwrap())
    }

    #[track_caller]
    pub fn sees(&self, text: &str) {
        eventually(&format!("the page said {text:?}"), || {
            self.evaluate("return document.body.innerText").as_str()?.contains(text).then_some(())
        });
    }

    #[track_caller]
    pub fn click(&self, xpath: &str) {
        self.post(&format!("{}/click", self.find(xpath)), json!({}));
    }

    #[track_caller]
    pub fn press(&self, xpath: &str, keys: &str) {
        self.post(&format!("{}/value", self.find(xpath)), json!({ "text": keys }));
    }

    /// Drags a file from the desktop onto an element.
    pub fn drop_file(&self, xpath: &str, name: &str) {
        let place = self.attempt("GET", &format!("{}/rect", self.find(xpath)), json!({})).unwrap();
        let [x, y] = ["x", "y"].map(|axis| place[axis].as_f64().unwrap() + 10.0);
        let data = json!({ "items": [], "files": [self.site.path(name)], "dragOperationsMask": 1 });
        for kind in ["dragEnter", "dragOver", "drop"] {
            let params = json!({ "type": kind, "x": x, "y": y, "data": data });
            self.post(
                "/goog/cdp/execute",
                json!({ "cmd": "Input.dispatchDragEvent", "params": params }),
            );
        }
    }

    /// The errors in its console since the last call.
    pub fn errors(&self) -> Vec<String> {
        let log = self.post("/se/log", json!({ "type": "browser" }));
        log.as_array().unwrap().iter().map(|entry| entry["message"].to_string()).collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let script = json!({ "script": "return document.body.innerText", "args": [] });
            eprintln!("--- the page said: {:?}", self.attempt("POST", "/execute/sync", script));
        }
        let _ = self.attempt("DELETE", "", json!({}));
    }
}
