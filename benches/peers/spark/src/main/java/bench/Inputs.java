package bench;

import com.alibaba.fastjson2.JSON;
import com.alibaba.fastjson2.JSONObject;
import com.alibaba.fastjson2.util.DateUtils;
import java.io.IOException;
import java.io.Serializable;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.ZoneOffset;
import java.util.HashMap;
import java.util.Map;

/** Reads records and lookup tables. fastjson2 generates a reader for each class, which skips the fields that it lacks. */
public final class Inputs {
    public static final class Call {
        public String crime_id, original_crime_type_name, disposition, call_date_time;
    }

    public static final class Visit {
        public String user, time;
    }

    record Code(String description, boolean indexed) implements Serializable {}

    /** `code` is null if the table lacks it, and `district` if the record does. */
    record Crime(long time, Code code, boolean arrest, boolean domestic, Long district) {}

    static Call call(byte[] json) {
        return JSON.parseObject(json, Call.class);
    }

    static Visit visit(byte[] json) {
        return JSON.parseObject(json, Visit.class);
    }

    /** The topic's fields are never quoted, and the last three are not needed. */
    static Crime crime(byte[] csv, Map<String, Code> codes) {
        String line = new String(csv, StandardCharsets.ISO_8859_1);
        int date = line.indexOf(',') + 1;
        int iucr = line.indexOf(',', date) + 1;
        int arrest = line.indexOf(',', iucr) + 1;
        int domestic = line.indexOf(',', arrest) + 1;
        int district = line.indexOf(',', domestic) + 1;
        int end = line.indexOf(',', district);
        if (line.startsWith(".0", end - 2)) {
            end -= 2;
        }
        return new Crime(
                millis(line.substring(date, iucr - 1)),
                codes.get(withoutZeros(line, iucr, arrest - 1)),
                (csv[arrest] | ' ') == 't',
                (csv[domestic] | ' ') == 't',
                end == district ? null : Long.parseLong(line, district, end, 10));
    }

    static long millis(String time) {
        return DateUtils.parseMillis(time, ZoneOffset.UTC);
    }

    /** Trims text, and makes a blank null. */
    static String tidy(String text) {
        return text == null || text.isBlank() ? null : text.strip();
    }

    static Map<String, String> radioCodes(Path table) throws IOException {
        Map<String, String> codes = new HashMap<>();
        for (JSONObject row : JSON.parseArray(Files.readString(table), JSONObject.class)) {
            codes.put(row.getString("disposition_code"), row.getString("description"));
        }
        return codes;
    }

    /** Only the third of the table's four columns, which is not needed, is ever quoted. */
    static Map<String, Code> iucrCodes(Path table) throws IOException {
        Map<String, Code> codes = new HashMap<>();
        Files.readAllLines(table).stream().skip(1).map(line -> line.strip().split(" *, *")).forEach(row ->
                codes.put(withoutZeros(row[0], 0, row[0].length()), new Code(row[1], row[row.length - 1].equals("I"))));
        return codes;
    }

    private static String withoutZeros(String text, int from, int to) {
        while (from < to - 1 && text.charAt(from) == '0') {
            from++;
        }
        return text.substring(from, to);
    }
}
