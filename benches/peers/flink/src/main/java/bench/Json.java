package bench;

import com.alibaba.fastjson2.JSONFactory;
import com.alibaba.fastjson2.JSONReader;
import com.alibaba.fastjson2.JSONWriter;
import com.alibaba.fastjson2.util.Fnv;
import java.nio.charset.StandardCharsets;
import java.util.Arrays;

/** Reads and writes flat objects with fastjson2's streaming interface, which builds no tree. */
final class Json {
    private static final JSONReader.Context CONTEXT = JSONFactory.createReadContext();

    private final long[] names;

    Json(String... fields) {
        names = Arrays.stream(fields).mapToLong(Fnv::hashCode64).toArray();
    }

    /** The text of this reader's fields. Names are compared by hash, other values are skipped, and the rest is not read. */
    String[] read(byte[] value) {
        String[] texts = new String[names.length];
        try (JSONReader reader = JSONReader.of(value, 0, value.length, StandardCharsets.UTF_8, CONTEXT)) {
            reader.nextIfObjectStart();
            for (int missing = names.length; missing > 0 && !reader.nextIfObjectEnd(); ) {
                int field = indexOf(reader.readFieldNameHashCode());
                if (field < 0) {
                    reader.skipValue();
                } else {
                    texts[field] = reader.readString();
                    missing--;
                }
            }
        }
        return texts;
    }

    private int indexOf(long name) {
        for (int field = 0; field < names.length; field++) {
            if (names[field] == name) {
                return field;
            }
        }
        return -1;
    }

    /** An object from names and values in turn. */
    static byte[] row(Object... pairs) {
        try (JSONWriter writer = JSONWriter.ofUTF8()) {
            writer.startObject();
            for (int at = 0; at < pairs.length; at += 2) {
                writer.writeName((String) pairs[at]);
                writer.writeColon();
                if (pairs[at + 1] instanceof String text) {
                    writer.writeString(text);
                } else {
                    writer.writeAny(pairs[at + 1]);
                }
            }
            writer.endObject();
            return writer.getBytes();
        }
    }
}
