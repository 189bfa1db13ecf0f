package bench;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.HashMap;
import java.util.Map;
import org.apache.flink.table.annotation.DataTypeHint;
import org.apache.flink.table.data.StringData;
import org.apache.flink.table.functions.FunctionContext;
import org.apache.flink.table.functions.ScalarFunction;

/** Looks a key up in a CSV file that is held in memory. Flink's file connector cannot serve a lookup join. */
public final class SideInput extends ScalarFunction {
    private transient Map<Long, StringData> values;

    @Override
    public void open(FunctionContext context) throws IOException {
        values = new HashMap<>();
        Files.readAllLines(Path.of(context.getJobParameter("table", ""))).stream()
                .skip(1)
                .map(line -> line.split(","))
                .forEach(cells -> values.put(Long.parseLong(cells[0]), StringData.fromString(cells[1])));
    }

    public @DataTypeHint(value = "STRING", bridgedTo = StringData.class) StringData eval(Long key) {
        return values.get(key);
    }

    /** Keeps the planner from calling it before it is open. */
    @Override
    public boolean supportsConstantFolding() {
        return false;
    }
}
