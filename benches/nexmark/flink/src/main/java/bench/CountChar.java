package bench;

import org.apache.flink.table.annotation.DataTypeHint;
import org.apache.flink.table.data.StringData;
import org.apache.flink.table.functions.ScalarFunction;

/** Counts the letter c in Flink's own form of a string, which spares decoding it. */
public final class CountChar extends ScalarFunction {
    public long eval(@DataTypeHint(value = "STRING", bridgedTo = StringData.class) StringData text) {
        long count = 0;
        for (byte letter : text.toBytes()) {
            count += letter == 'c' ? 1 : 0;
        }
        return count;
    }
}
