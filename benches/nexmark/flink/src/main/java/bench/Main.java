package bench;

import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.concurrent.CompletableFuture;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.core.execution.JobClient;
import org.apache.flink.runtime.client.JobCancellationException;
import org.apache.flink.table.api.EnvironmentSettings;
import org.apache.flink.table.api.TableEnvironment;
import org.apache.flink.table.api.TableResult;

/**
 * Runs scripts of Flink SQL, one at a time, as the lines of standard input say.
 *
 * <p>`start SCRIPT STATE` is answered with `started` once the query is planned and submitted, and with `ended` once its
 * job has ended. `stop` cancels the job.
 */
public final class Main {
    public static void main(String[] args) {
        try {
            BufferedReader commands = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
            JobClient job = null;
            for (String line; (line = commands.readLine()) != null; ) {
                String[] words = line.split("\t");
                if (words[0].equals("start") && words.length == 3) {
                    // No job pays for collecting the state of the one before it.
                    System.gc();
                    job = submit(Files.readString(Path.of(words[1])), Path.of(words[2]));
                    System.out.println("started");
                    reportEnd(job.getJobExecutionResult());
                } else if (line.equals("stop") && job != null) {
                    job.cancel().get();
                } else {
                    throw new IllegalArgumentException("expected start SCRIPT STATE or stop, found " + line);
                }
            }
            System.exit(0);
        } catch (Throwable cause) {
            fail(cause);
        }
    }

    /** Runs the script's statements, of which the last is the query. */
    private static JobClient submit(String script, Path state) {
        Configuration config = settings(state);
        EnvironmentSettings environment = EnvironmentSettings.newInstance().withConfiguration(config).build();
        TableEnvironment tables = TableEnvironment.create(environment);
        TableResult result = null;
        for (String statement : script.replaceAll("(?m)^ *--.*$", "").strip().split(";\\s*")) {
            if (statement.startsWith("SET ")) {
                String[] quoted = statement.split("'");
                tables.getConfig().set(quoted[1], quoted[3]);
            } else {
                result = tables.executeSql(statement);
            }
        }
        return result.getJobClient().orElseThrow();
    }

    private static void reportEnd(CompletableFuture<?> result) {
        result.whenComplete((outcome, cause) -> {
            if (cause != null && !wasCancelled(cause)) {
                fail(cause);
            }
            System.out.println("ended");
        });
    }

    private static boolean wasCancelled(Throwable cause) {
        return cause != null && (cause instanceof JobCancellationException || wasCancelled(cause.getCause()));
    }

    /** Where the job runs. `settings.sql` has all that bears on its speed. */
    private static Configuration settings(Path state) {
        Configuration config = new Configuration();
        String[] hostKeys = {"rest.address", "rest.bind-address", "jobmanager.bind-host", "taskmanager.host"};
        for (String key : hostKeys) {
            config.setString(key, "127.0.0.1");
        }
        config.setString("execution.checkpointing.dir", state.toAbsolutePath().toUri().toString());
        config.setString("io.tmp.dirs", state.toAbsolutePath().toString());
        // A failure must end the measurement, not hide in it.
        config.setString("restart-strategy.type", "none");
        return config;
    }

    private static void fail(Throwable cause) {
        cause.printStackTrace();
        System.exit(1);
    }
}
