//! The built-in tools as an MCP server, on a pipe to the relay.

mod catalogue;
mod reply;

use std::sync::Arc;

use outrigger_service::Program;
use rmcp::model::{
    CallToolRequestParams, CallToolResponse, CallToolResult, Implementation, JsonObject,
    ListToolsResult, PaginatedRequestParams, ServerCapabilities, ServerConfig,
};
use rmcp::service::RequestContext;
use rmcp::transport::async_rw::AsyncRwTransport;
use rmcp::{ErrorData, RoleServer, ServerHandler, ServiceExt};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::io::DuplexStream;

use self::catalogue::Catalogue;
use self::reply::Reply;
use crate::tools::{Call, ToolError, Tools};

const PIPE_BYTES: usize = 64 << 10;
/// Above the relay's limit on a message, which is the one that gives a clear refusal.
const MAX_LINE_BYTES: usize = 32 << 20;

#[derive(Clone)]
pub struct Builtin {
    program: Program,
    tools: Arc<Tools>,
    /// What each call starts from. Its token ends them all.
    call: Call,
    catalogue: Arc<Catalogue>,
}

impl Builtin {
    pub fn new(program: Program, tools: Arc<Tools>, call: Call) -> Self {
        let catalogue = Arc::new(Catalogue::new(&tools.limits, &call.workspace));
        Self { program, tools, call, catalogue }
    }

    /// Starts a server, and gives the client's end of its pipe.
    pub fn connect(&self) -> DuplexStream {
        let (server, (ours, theirs)) = (self.clone(), tokio::io::duplex(PIPE_BYTES));
        tokio::spawn(async move {
            let (read, write) = tokio::io::split(ours);
            let pipe = AsyncRwTransport::new_server(read, write);
            match server.serve(pipe.with_max_line_length(MAX_LINE_BYTES)).await {
                Ok(running) => drop(running.waiting().await),
                Err(error) => tracing::debug!("the built-in tools were never used: {error}"),
            }
        });
        theirs
    }

    pub fn offers(&self, name: &str) -> bool {
        self.catalogue.tools().iter().any(|tool| tool.name == name)
    }

    /// Calls a tool as an MCP client would, but in `call`'s workspace. `None` if there is none such.
    pub async fn call(
        &self,
        call: &Call,
        name: &str,
        mut arguments: JsonObject,
    ) -> Option<CallToolResult> {
        let ignored = self.catalogue.tidy(name, &mut arguments)?;
        let reply = self.run(call, name, arguments).await.unwrap_or_else(Reply::from);
        Some(reply.into_result(&ignored))
    }

    async fn run(
        &self,
        call: &Call,
        name: &str,
        arguments: JsonObject,
    ) -> Result<Reply, ToolError> {
        let tools = &self.tools;
        Ok(match name {
            "python_exec" => tools.python_exec(call, parse(arguments)?).await?.into(),
            "run_command" => tools.run_command(call, parse(arguments)?).await?.into(),
            "create_file" => tools.create_file(call, parse(arguments)?).await?.into(),
            "read_file" => tools.read_file(call, parse(arguments)?).await?.into(),
            "edit_file" => tools.edit_file(call, parse(arguments)?).await?.into(),
            "list_files" => tools.list_files(call, parse(arguments)?).await?.into(),
            _ => return Err(ToolError::Invalid(format!("there is no tool {name:?}"))),
        })
    }
}

impl ServerHandler for Builtin {
    fn get_info(&self) -> ServerConfig {
        ServerConfig::new(ServerCapabilities::builder().enable_tools().build())
            .with_server_info(Implementation::new(self.program.name, self.program.version))
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        Ok(ListToolsResult::with_all_items(self.catalogue.tools().to_vec()))
    }

    async fn call_tool(
        &self,
        request: CallToolRequestParams,
        context: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let (name, arguments) = (request.name, request.arguments.unwrap_or_default());
        let call = Call { cancel: self.call.cancel.child_token(), ..self.call.clone() };
        let pass_on_cancel = async {
            context.ct.cancelled().await;
            call.cancel.cancel();
            std::future::pending().await
        };
        let result = tokio::select! {
            result = self.call(&call, &name, arguments) => result,
            never = pass_on_cancel => never,
        };
        result.map(Into::into).ok_or_else(|| {
            let message = format!("there is no tool {name:?}; tools/list names them");
            ErrorData::invalid_params(message, None)
        })
    }
}

fn parse<T: DeserializeOwned>(arguments: JsonObject) -> Result<T, ToolError> {
    serde_path_to_error::deserialize(Value::Object(arguments)).map_err(|error| {
        // It quotes the value, which may be huge.
        let cause: String = error.to_string().chars().take(300).collect();
        ToolError::Invalid(format!("{cause}; see the tool's input schema"))
    })
}
